import { reasonOf } from "../../errors.ts";
import type { Peer } from "../../peers/peer.ts";
import type { Reconnect } from "../../transfer/session/reconnect.ts";
import type { Flags } from "../args/flags.ts";
import type { Report } from "../output/report.ts";
import { formatDuration } from "../units.ts";

/** A person wants a transfer to outlast the Wi-Fi. A script wants to know at once. */
const ON_A_TERMINAL_MS = 10 * 60_000;

/** An outage that lasts this long may have another cause than the network. */
export const LONG_OUTAGE_MS = 10_000;

/** For how many milliseconds to keep trying after a lost connection. */
export function reconnectTime(flags: Flags, report: Report): number {
  return flags.reconnect ?? (report.interactive ? ON_A_TERMINAL_MS : 0);
}

export interface ReconnectWords {
  /** What to say if an outage becomes long. */
  hint?: string;
  /** Given when other transfers run beside this one. */
  client?: string;
  onBack(peer: Peer): void;
}

/** The option for a transfer whose next connection would come `through` this. */
export function reconnecting(
  through: Reconnect["through"],
  within: number,
  report: Report,
  { hint, client, onBack: notePeer }: ReconnectWords,
): Reconnect {
  const say = (text: string) => report.say(client ? `${client}: ${text}` : text);
  let hinting: ReturnType<typeof setTimeout> | undefined;
  /** What was last said of this outage, and when its wait ends. */
  let said: { message: string; ends: number } | undefined;
  const onLost: Reconnect["onLost"] = (error, left) => {
    const [{ code, message }, seconds] = [error, left / 1000];
    const lost = !said && reasonOf(error) !== "TURNED_AWAY";
    const what = lost ? "Lost the connection" : "Not connected yet";
    const wait = `Waiting up to ${formatDuration(seconds)} for a new one${
      client ? "" : "; Ctrl-C stops"
    }.`;
    report.endProgress();
    report.event("reconnecting", { code, message, seconds, client });
    if (hint) hinting ??= setTimeout(() => report.hint(hint), LONG_OUTAGE_MS);
    const ends = performance.now() + left;
    if (said?.message === message && Math.abs(said.ends - ends) < 1000) return;
    said = { message, ends };
    say(`${what}: ${message}. ${wait}`);
  };
  const onBack: Reconnect["onBack"] = (peer) => {
    notePeer(peer as Peer);
    clearTimeout(hinting);
    said = hinting = undefined;
    report.event("reconnected", { client });
    say("Connected again.");
  };
  return { within, through, onLost, onBack };
}
