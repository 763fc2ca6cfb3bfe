import type { Address } from "../../net/address.ts";
import { listen, type Listener, type ListenOptions } from "../../peers/listen.ts";
import { generateCode, numberOf } from "../../secure/code.ts";
import { Backoff, retry } from "../../streams/retry.ts";
import { givenCode } from "../args/code.ts";
import { asUsage } from "../args/usage.ts";
import { announceRelay } from "./announcement.ts";
import { CodePrompt } from "./code_prompt.ts";
import { Dialler } from "./dialler.ts";
import { firstInUse } from "./either_code.ts";
import { RelayWatch } from "./relay_watch.ts";
import { byRelay } from "./routes.ts";
import type { Waiting, Work } from "./work.ts";

/** When an end that shows a code at a relay says what to check. */
const RELAY_HINT_MS = 20_000;
const RELAY_PAUSE_MS = 1000;

/** Both ends dial the relay. One with no code makes one, and on a terminal takes the other's too. */
export async function meetAtRelay(
  work: Work,
  via: Address,
  { partner, args, options, hear }: Waiting,
): Promise<void> {
  const { flags, report, signal, wait } = work.context;
  const given = await givenCode(flags, signal);
  if (given) asUsage("--via", () => numberOf(given));
  const code = given ?? await generateCode({ numbered: true });
  const made = given ? undefined : code;
  const watch = new RelayWatch(work.context, () => {
    report.event("listening", { ...via, code: made });
    announceRelay({ partner, address: via, made }, flags, report);
  });
  wait.dials(via, "RELAY_DOWN");
  const route = byRelay(via, watch, work.dialling);
  if (!made && !flags.keep) return await work.dialled(new Dialler(route, { code }, work.context));

  const asks = made && !flags.keep && report.interactive;
  // A sender with two ways to meet greets only once it has chosen.
  const own = asks && !hear ? {} : options;
  await using listener = await listenAt(watch, { ...own, ...work.common, via, code });
  let dialler: Dialler | undefined;
  const hint = () => dialler || watch.isLost || report.hint(route.hint!(code));
  const hinting = setTimeout(hint, RELAY_HINT_MS);
  if (flags.keep) return await work.serveAll(listener, () => clearTimeout(hinting));
  const prompt = new CodePrompt(report, { numbered: true, own: code });
  const accept = (signal: AbortSignal) => listener.accept({ signal });
  const dial = async (signal: AbortSignal) => {
    const code = await prompt.offer("Or type the other end's code here", signal);
    return await (dialler = new Dialler(route, { code, prompt }, { report, wait })).connect(
      signal,
    );
  };
  const meeting = asks
    ? firstInUse([accept, dial], hear, signal)
    : firstInUse([accept], undefined, signal);
  const { peer, way } = await meeting.finally(() => clearTimeout(hinting));
  if (way === 0) return await work.serve(peer, listener, made, args);
  listener.stop();
  await work.use(peer, dialler!);
}

async function listenAt(watch: RelayWatch, options: ListenOptions): Promise<Listener> {
  const { patience, onTrouble } = watch;
  const listener = await retry(() => listen({ ...options, patience, onTrouble }), {
    backoff: new Backoff({ first: RELAY_PAUSE_MS }),
    judge: (error) => watch.persists(error) ? "passing" : "final",
    signal: options.signal,
  });
  watch.onReached();
  return listener;
}
