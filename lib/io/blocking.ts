import { lazily } from "../streams/waiting.ts";
import { mayOpenKernelFiles } from "./permissions.ts";

const O_NONBLOCK = 0o4000;

/**
 * A parent, such as Node or ssh, may have left stdout or stderr non-blocking. Deno then fails a
 * write that would wait, and does not say how much of it went out, so it cannot be tried again.
 * These make the descriptor blocking, which Deno can do only through a handle of Node's.
 */
export const makeStdoutWait: () => Promise<void> = lazily(() => makeBlocking(1));
export const makeStderrWait: () => Promise<void> = lazily(() => makeBlocking(2));

/**
 * Whether Linux says that stdout or stderr is non-blocking. `undefined` where it cannot be asked.
 */
export function isNonBlocking(descriptor: 1 | 2): boolean | undefined {
  if (Deno.build.os !== "linux" || !mayOpenKernelFiles()) return;
  try {
    const info = Deno.readTextFileSync(`/proc/self/fdinfo/${descriptor}`);
    return (parseInt(/^flags:\s*(\d+)/m.exec(info)![1], 8) & O_NONBLOCK) !== 0;
  } catch {
    return; // There is no /proc.
  }
}

async function makeBlocking(descriptor: 1 | 2): Promise<void> {
  if (Deno.build.os === "windows" || isNonBlocking(descriptor) === false) return;
  const { default: process } = await import("node:process");
  // This handle takes a terminal, a socket or a file as well as a pipe.
  const handle = new (Object(process).binding("pipe_wrap").Pipe)(0);
  if (handle.open(descriptor) === 0) handle.setBlocking(true);
  handle.unref();
}
