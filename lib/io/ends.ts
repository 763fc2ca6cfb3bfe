import { type ByteOrigin, type ByteTarget, readableOf, writableOf } from "../streams/ends.ts";
import { fileReadable, fileWritable, stdinReadable, stdoutWritable } from "./files.ts";

/** As `readableOf`, but files and stdin get our own streams, which can reuse a buffer. */
export function toReadable(source: ByteOrigin): ReadableStream<Uint8Array> {
  if (source instanceof Deno.FsFile) return fileReadable(source);
  return source === Deno.stdin ? stdinReadable() : readableOf(source);
}

/** As `writableOf`, but files get our own streams, and stdout and stderr are never closed. */
export function toWritable(destination: ByteTarget): WritableStream<Uint8Array> {
  if (destination instanceof Deno.FsFile) return fileWritable(destination);
  if (destination === Deno.stdout) return stdoutWritable();
  if (destination === Deno.stderr) return stdoutWritable(Deno.stderr, "stderr");
  return writableOf(destination);
}
