import { reasonOf } from "../errors.ts";
import type { Reconnect } from "../transfer/reconnect.ts";
import type { Flags } from "./flags.ts";
import type { Report } from "./report.ts";
import { formatDuration } from "./units.ts";
import { UsageError } from "./usage.ts";

/** A person wants a transfer to outlast the Wi-Fi. A script wants to know at once. */
const ON_A_TERMINAL_MS = 10 * 60_000;

/** For how many milliseconds to keep trying after a lost connection. */
export function reconnectTime(flags: Flags, report: Report): number {
  return flags.reconnect ?? (report.interactive ? ON_A_TERMINAL_MS : 0);
}

/** Refuses a `--reconnect` that could not take effect. Zero always can. */
export function forbidReconnect(flags: Flags, what: string): void {
  if (flags.reconnect) throw new UsageError(`--reconnect does not work with ${what}`);
}

/** The option for a transfer whose next connection would come `through` this. */
export function reconnecting(through: Reconnect["through"], within: number, report: Report) {
  let connected = true;
  const onLost: Reconnect["onLost"] = (error, left) => {
    const [{ code, message }, seconds] = [error, left / 1000];
    const lost = connected && reasonOf(error) !== "OTHER_JOB";
    const what = lost ? "Lost the connection" : "Not connected yet";
    connected = false;
    const wait = `Waiting up to ${formatDuration(seconds)} for a new one; Ctrl-C stops.`;
    report.endProgress();
    report.event("reconnecting", { code, message, seconds });
    report.say(`${what}: ${message}. ${wait}`);
  };
  const onBack = () => {
    connected = true;
    report.event("reconnected", {});
    report.say("Connected again.");
  };
  return within === 0 ? undefined : { within, through, onLost, onBack };
}
