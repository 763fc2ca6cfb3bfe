import { reasonOf } from "../errors.ts";
import type { Reconnect } from "../transfer/reconnect.ts";
import type { Flags } from "./flags.ts";
import type { Report } from "./report.ts";
import { formatDuration } from "./units.ts";
import { UsageError } from "./usage.ts";

/** A person wants a transfer to outlast the Wi-Fi. A script wants to know at once. */
const ON_A_TERMINAL_MS = 10 * 60_000;

/** An outage that lasts this long may have another cause than the network. */
export const LONG_OUTAGE_MS = 10_000;

/** For how many milliseconds to keep trying after a lost connection. */
export function reconnectTime(flags: Flags, report: Report): number {
  return flags.reconnect ?? (report.interactive ? ON_A_TERMINAL_MS : 0);
}

/** Refuses a `--reconnect` that could not take effect. Zero always can. */
export function forbidReconnect(flags: Flags, what: string): void {
  if (flags.reconnect) throw new UsageError(`--reconnect does not work with ${what}`);
}

/** The option for a transfer whose next connection would come `through` this. */
export function reconnecting(
  through: Reconnect["through"],
  within: number,
  report: Report,
  hint?: string,
): Reconnect | undefined {
  let hinting: ReturnType<typeof setTimeout> | undefined;
  /** What was last said of this outage, and when its wait ends. */
  let said: { message: string; ends: number } | undefined;
  const onLost: Reconnect["onLost"] = (error, left) => {
    const [{ code, message }, seconds] = [error, left / 1000];
    const lost = !said && reasonOf(error) !== "OTHER_JOB";
    const what = lost ? "Lost the connection" : "Not connected yet";
    const wait = `Waiting up to ${formatDuration(seconds)} for a new one; Ctrl-C stops.`;
    report.endProgress();
    report.event("reconnecting", { code, message, seconds });
    if (hint) hinting ??= setTimeout(() => report.hint(hint), LONG_OUTAGE_MS);
    const ends = performance.now() + left;
    if (said?.message === message && Math.abs(said.ends - ends) < 1000) return;
    said = { message, ends };
    report.say(`${what}: ${message}. ${wait}`);
  };
  const onBack = () => {
    clearTimeout(hinting);
    said = hinting = undefined;
    report.event("reconnected", {});
    report.say("Connected again.");
  };
  return within === 0 ? undefined : { within, through, onLost, onBack };
}
