import type { Reconnect } from "../transfer/reconnect.ts";
import { canAsk } from "./code.ts";
import type { Context } from "./context.ts";
import { formatDuration } from "./units.ts";
import { UsageError } from "./usage.ts";

/** A person wants a transfer to outlast the Wi-Fi. A script wants to know at once. */
const ON_A_TERMINAL_MS = 10 * 60_000;

/** For how many milliseconds to keep trying after a lost connection. */
export function reconnectTime(context: Context): number {
  return context.flags.reconnect ?? (canAsk(context) ? ON_A_TERMINAL_MS : 0);
}

/** Refuses a `--reconnect` that could not take effect. Zero always can. */
export function forbidReconnect({ flags }: Context, what: string): void {
  if (flags.reconnect) throw new UsageError(`--reconnect does not work with ${what}`);
}

/** The option for a transfer whose next connection would come `through` this, if there is any. */
export function reconnecting(
  through: Reconnect["through"] | undefined,
  context: Context,
): Reconnect | undefined {
  const { report } = context;
  const within = reconnectTime(context);
  if (!through || within === 0) return;
  return {
    within,
    through,
    onLost({ code, message }) {
      report.endProgress();
      report.event("reconnecting", { code, message, seconds: within / 1000 });
      report.say(
        `Lost the connection: ${message}. Waiting up to ${
          formatDuration(within / 1000)
        } for a new one; Ctrl-C stops.`,
      );
    },
    onBack() {
      report.event("reconnected", {});
      report.say("Connected again.");
    },
  };
}
