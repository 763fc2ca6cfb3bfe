import { LocalError } from "../errors.ts";
import { isStreamed, sizeOfDisk } from "../files/special.ts";
import { stampOf } from "../files/stamp.ts";
import { fileReadable } from "../io/files.ts";
import { attempt, cannot } from "../io/system_errors.ts";
import { readableFrom } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { abortable } from "../streams/waiting.ts";
import { grewBeyond } from "./growth_check.ts";
import { SourceFile, Unsendable } from "./source_file.ts";
import type { DiskEntry } from "./walk.ts";

/** One source as plain bytes. */
export interface Input {
  readable: ReadableStream<Uint8Array>;
  /** For a regular file or a disk. */
  info?: Deno.FileInfo;
  size?: number;
}

/**
 * Opens a file, a pipe or a device. A regular file is read as it stands now: it is an error if it
 * changes meanwhile, and a warning if it only grows.
 */
export async function openSource(
  path: string,
  { signal, warn }: { signal: AbortSignal; warn?(message: string): void },
): Promise<Input> {
  if (isStreamed(path)) {
    const opening = Deno.open(path).catch((error) => Promise.reject(cannot(`read ${path}`, error)));
    const [file, size] = [await abortable(opening, signal), sizeOfDisk(path)];
    return { readable: fileReadable(file, path), size, info: size ? file.statSync() : undefined };
  }
  const info = attempt(`read ${path}`, () => Deno.statSync(path));
  if (info.isDirectory) throw new LocalError(`cannot read ${path}: it is a folder`);
  const entry: DiskEntry = { kind: "file", path, disk: path, stamp: stampOf(info) };
  const failure = (error: unknown) =>
    error instanceof Unsendable ? error.fatal(path, "read") : error;
  try {
    using undo = new DisposableStack();
    const file = undo.use(new SourceFile(entry));
    await file.allowGrowth(signal);
    await SourceFile.settle(entry, signal);
    let offset = 0;
    const read = async (buffer: Uint8Array) => {
      try {
        const count = file.readUnsized(offset, buffer);
        offset += count;
        if (count > 0) return count;
        if (await file.verify(signal)) warn?.(`${path}: ${grewBeyond(offset)}`);
        return null;
      } catch (error) {
        throw failure(error);
      }
    };
    undo.move();
    const readable = readableFrom({ read, finish: () => release(file) });
    return { readable, info, size: entry.stamp.size };
  } catch (error) {
    throw failure(error);
  }
}
