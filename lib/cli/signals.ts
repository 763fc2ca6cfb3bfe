import { readKernelFile, system } from "../files/system.ts";
import { ignore, onAbort, sleep } from "../streams/waiting.ts";
import { InterruptedError } from "./output/failure.ts";

/** How long a command has to tidy up after Ctrl-C. */
const TIDY_MS = 3000;

export interface Signals extends Disposable {
  /** Aborts at the first Ctrl-C or SIGTERM. */
  interrupt: AbortSignal;
  /** Aborts at the second, or when the time to tidy up is over. */
  giveUp: AbortSignal;
  /** Lifts that time limit, for tidying that has said what it waits for, and has its own. */
  takeTime(): void;
}

export function watchSignals(): Signals {
  const [interrupt, giveUp] = [new AbortController(), new AbortController()];
  const onSignal = () =>
    (interrupt.signal.aborted ? giveUp : interrupt).abort(new InterruptedError());
  if (system.os !== "windows") {
    // Deno's first listener, for any signal, undoes an inherited "ignore SIGHUP".
    if (ignoresHangUp()) Deno.addSignalListener("SIGHUP", ignore);
    Deno.addSignalListener("SIGTERM", onSignal);
    Deno.addSignalListener("SIGUSR1", closeDebugger);
  }
  Deno.addSignalListener("SIGINT", onSignal);
  const lifted = new AbortController();
  const deadline = onAbort(
    interrupt.signal,
    () => sleep(TIDY_MS, lifted.signal).then(onSignal, ignore),
  );
  const takeTime = () => lifted.abort();
  return { interrupt: interrupt.signal, giveUp: giveUp.signal, takeTime, ...deadline };
}

/**
 * SIGUSR1 asks `dd` for its progress, but makes Deno open a debugger, through which any user of
 * this machine could run code as us. Deno does so just before or just after it calls this.
 */
async function closeDebugger(): Promise<void> {
  const inspector = await import("node:inspector");
  for (const pause of [0, 10, 100]) await sleep(pause).then(() => inspector.close());
}

/** Whether we were started as `nohup` starts a program. */
function ignoresHangUp(): boolean {
  const mask = /^SigIgn:\s*\w*(\w)$/m.exec(readKernelFile("/proc/self/status") ?? "");
  if (mask) return parseInt(mask[1], 16) % 2 === 1;
  // What can be seen everywhere is that `nohup` leaves no output on the terminal.
  return !Deno.stdout.isTerminal() && !Deno.stderr.isTerminal();
}
