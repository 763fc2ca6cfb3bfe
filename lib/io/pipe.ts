/**
 * Pipes that are read to their end: stdin, FIFOs and devices. What has been read ahead is lost if the
 * stream is cancelled.
 *
 * @module
 */

import { readableFrom } from "../streams/byte_streams.ts";
import type { DirectRead } from "../streams/fast_paths.ts";
import { gathered } from "../streams/gather.ts";
import { sleep } from "../streams/waiting.ts";
import { mayOpenKernelFiles } from "./permissions.ts";
import { cannot } from "./system_errors.ts";

const READ_BYTES = 512 * 1024;
/**
 * Ctrl-C reaches all of a pipeline at once. The end that the producer's death causes often comes
 * sooner than our own signal does, and would mark a part as the whole. So it is held for this long.
 */
export const SIGNAL_MS = 50;
/** Loading `node:fs` is worth it only for a producer that has brought this much. */
const BYTES_BEFORE_POLLING = 4 * 1024 * 1024;
const OWN_NAME = "/proc/self/fd/0";

export interface Pipe {
  read: DirectRead;
  /** Reads without waiting, and gives 0 if nothing is there. */
  poll?(buffer: Uint8Array): number;
  close(): void;
}

export function pipeReadable(name: string, pipe: Pipe): ReadableStream<Uint8Array> {
  let room: Uint8Array | undefined;
  const next = async () => {
    const count = await pipe.read(room ??= new Uint8Array(READ_BYTES))
      .catch((error) => Promise.reject(cannot(`read ${name}`, error)));
    return count === null ? sleep(SIGNAL_MS).then(() => null) : room.subarray(0, count);
  };
  return readableFrom({ read: gathered(next, pipe.poll), finish: pipe.close });
}

/**
 * A pipe gives 64 KiB a read, and Deno's trip to its thread pool for each costs twice what the read
 * does. So on Linux it is opened a second time, without blocking, and that trip is made only when it
 * is empty.
 */
export function allOfStdin(): ReadableStream<Uint8Array> {
  let [total, closed] = [0, false];
  let poller: ReturnType<typeof pollerOf>;
  return pipeReadable("stdin", {
    async read(buffer) {
      const count = await Deno.stdin.read(buffer);
      if (total < BYTES_BEFORE_POLLING && (total += count ?? 0) >= BYTES_BEFORE_POLLING) {
        const fs = Deno.build.os === "linux" && mayOpenKernelFiles() && await import("node:fs");
        if (fs && !closed) poller = pollerOf(fs);
      }
      return count;
    },
    poll: (buffer) => poller?.read(buffer) ?? 0,
    close() {
      poller?.close();
      [poller, closed] = [undefined, true];
    },
  });
}

function pollerOf(fs: typeof import("node:fs")) {
  let descriptor: number;
  try {
    // A file that is opened again would start over.
    if (!Deno.statSync(OWN_NAME).isFifo) return;
    descriptor = fs.openSync(OWN_NAME, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  } catch {
    return; // The pipe is another user's, or there is no /proc.
  }
  const read = (buffer: Uint8Array) => {
    try {
      return fs.readSync(descriptor, buffer);
    } catch {
      return 0; // It is empty. Any other error, like the end, is met again by the read that waits.
    }
  };
  return { read, close: () => fs.closeSync(descriptor) };
}
