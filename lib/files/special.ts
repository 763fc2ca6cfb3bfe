/**
 * Paths that name something other than a quiet regular file.
 *
 * @module
 */

import { dirname, isAbsolute, join, normalize } from "node:path";
import { LocalError } from "../errors.ts";
import { pipeReadable } from "../io/pipe.ts";
import { attempt, probe } from "../io/system_errors.ts";
import { release } from "../streams/socket.ts";
import { ignore } from "../streams/waiting.ts";
import { bestEffort, readKernelFile, system } from "./system.ts";

const STANDARD = ["/dev/stdin", "/dev/stdout", "/dev/stderr"];

/** The number of our own descriptor that `path` stands for, as `/dev/stdout` and `/dev/fd/3` do. */
export function descriptorOf(path: string): number | undefined {
  if (system.os === "windows") return;
  for (let hops = 0; hops < 8; hops++) {
    const tidy = normalize(path);
    if (STANDARD.includes(tidy)) return STANDARD.indexOf(tidy);
    const [, owner = "self", number] = /^\/(?:dev|proc\/([\w-]+))\/fd\/(\d+)$/.exec(tidy) ?? [];
    if (number && ["self", "thread-self", `${Deno.pid}`].includes(owner)) return Number(number);
    // Following a link may lead beyond Deno's permissions, and then not to a descriptor.
    if (Deno.permissions.querySync({ name: "read", path }).state !== "granted") return;
    const target = bestEffort(() => Deno.lstatSync(path).isSymlink && Deno.readLinkSync(path));
    if (!target) return;
    path = isAbsolute(target) ? target : join(dirname(path), target);
  }
}

/**
 * Whether `path` is `NUL`, a named pipe or a disk of Windows, which can be opened but not examined.
 */
export function isWindowsDevice(path: string): boolean {
  return system.os === "windows" && /^(nul|con|conin\$|conout\$|[\\/]{2}\.[\\/].+)$/i.test(path);
}

/** Whether the kernel makes up the file at `path` as it is read, whatever size it gives. */
export function isKernelFile(path: string, info: Deno.FileInfo): boolean {
  return system.os === "linux" && info.isFile && info.blocks === 0 &&
    /^\/(proc|sys)\//.test(bestEffort(() => Deno.realPathSync(path)) ?? "");
}

export const NOT_UTF8 = "the name is not UTF-8, so Deno cannot open it";

/** Whether `path` is missing because a name in it is not UTF-8. Deno puts U+FFFD for such bytes. */
export function isMangled(path: string): boolean {
  return path.includes("\ufffd") && !bestEffort(() => probe(path));
}

/**
 * Whether `path` can only be read as a stream, and not as a file or a folder. Throws if it is
 * missing.
 */
export function isStreamed(path: string): boolean {
  if (isWindowsDevice(path)) return true;
  if (isMangled(path)) return false;
  const info = attempt(`read ${path}`, () => Deno.statSync(path));
  if (info.isSocket) throw new LocalError(`cannot read ${path}: it is a socket`);
  return info.isFile ? isKernelFile(path, info) : !info.isDirectory;
}

/** The size of a disk, which only seeking tells. `undefined` for anything else. */
export function sizeOfDisk(path: string): number | undefined {
  if (isWindowsDevice(path) || !Deno.statSync(path).isBlockDevice) return;
  using disk = attempt(`read ${path}`, () => Deno.openSync(path));
  return bestEffort(() => disk.seekSync(0, Deno.SeekMode.End)) || undefined;
}

/**
 * A stream of a pipe or a device. It is opened at the first read, as that may wait for a writer.
 */
export function specialReadable(path: string): ReadableStream<Uint8Array> {
  let opening: Promise<Deno.FsFile> | undefined;
  return pipeReadable(path, {
    read: (buffer) => (opening ??= Deno.open(path)).then((file) => file.read(buffer)),
    close: () => void opening?.then(release, ignore),
  });
}

/** A path to stdin, if that is a regular file of which nothing has been read. Only Linux tells. */
export function stdinFile(): string | undefined {
  const path = "/proc/self/fd/0";
  if (!/^pos:\s*0$/m.test(readKernelFile("/proc/self/fdinfo/0") ?? "")) return;
  const info = bestEffort(() => Deno.statSync(path));
  // A file with no name, such as a shell's here-document, is only a way to pass bytes.
  if (!info?.isFile || info.nlink === 0) return;
  // The shell may have opened a file that we may not.
  return bestEffort(() => (Deno.openSync(path).close(), path));
}
