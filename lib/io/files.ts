import { readableFrom, type Sink, writableTo } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { makeStderrWait, makeStdoutWait } from "./blocking.ts";
import { attempt, cannot } from "./system_errors.ts";

/*
 * Regular files are read and written synchronously: the page cache answers faster than a trip to
 * the thread pool, and the socket's own buffers keep the network busy meanwhile. Anything else
 * (a pipe, a terminal, a device) can block for ever, so it is asynchronous.
 */

function isRegular(file: Deno.FsFile): boolean {
  try {
    return file.statSync().isFile;
  } catch {
    return false; // A device of Windows cannot be examined.
  }
}

function failure(action: string): (error: unknown) => never {
  return (error) => {
    throw cannot(action, error);
  };
}

/** A stream of `file` from its current position, which closes the file when it ends. */
export function fileReadable(file: Deno.FsFile, name = "the file"): ReadableStream<Uint8Array> {
  const action = `read ${name}`;
  return readableFrom({
    read: isRegular(file)
      ? (buffer) => attempt(action, () => file.readSync(buffer))
      : (buffer) => file.read(buffer).catch(failure(action)),
    finish: () => release(file),
  });
}

export function fileWrite(file: Deno.FsFile, name: string): Sink["write"] {
  const action = `write ${name}`;
  return isRegular(file)
    ? (bytes) => attempt(action, () => file.writeSync(bytes))
    : (bytes) => file.write(bytes).catch(failure(action));
}

/** A stream into `file`, which closes the file when it ends. */
export function fileWritable(file: Deno.FsFile, name = "the file"): WritableStream<Uint8Array> {
  const close = () => release(file);
  return writableTo({ write: fileWrite(file, name), close, abort: close });
}

export function stdinReadable(): ReadableStream<Uint8Array> {
  return readableFrom({ read: (buffer) => Deno.stdin.read(buffer).catch(failure("read stdin")) });
}

export function stdoutWritable(output = Deno.stdout, name = "stdout"): WritableStream<Uint8Array> {
  const makeWait = output === Deno.stdout ? makeStdoutWait : makeStderrWait;
  const write = (bytes: Uint8Array) => makeWait().then(() => output.write(bytes));
  return writableTo({ write: (bytes) => write(bytes).catch(failure(`write ${name}`)) });
}

/** Reads a regular file into `buffer` until it has `enough`, and returns the count: less at its end. */
export function readFully(file: Deno.FsFile, buffer: Uint8Array, enough = buffer.length): number {
  let filled = 0;
  do {
    const count = file.readSync(filled === 0 ? buffer : buffer.subarray(filled));
    if (count === null) break;
    filled += count;
  } while (filled < enough);
  return filled;
}

/** Writes all of `bytes` to a regular file. */
export function writeFully(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length;) at += file.writeSync(at === 0 ? bytes : bytes.subarray(at));
}
