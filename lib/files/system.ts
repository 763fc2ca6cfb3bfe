/**
 * All that differs by operating system or by file system. Tests stand in for others by replacing
 * `system.os`, and the file calls beneath the functions here.
 *
 * @module
 */

import { LocalError, SluiceError } from "../errors.ts";
import { mayOpenKernelFiles } from "../io/permissions.ts";

export const system: { os: typeof Deno.build.os } = { os: Deno.build.os };

/** The errors for which Deno has no `code`, or a misleading one, by their numbers. */
const NUMBERS: Partial<Record<typeof system.os, Record<number, `E${string}`>>> = {
  linux: {
    26: "ETXTBSY",
    27: "EFBIG",
    31: "EMLINK",
    37: "ENOLCK",
    38: "ENOSYS",
    75: "EOVERFLOW",
    84: "EILSEQ",
    95: "ENOTSUP",
    122: "EDQUOT",
  },
  darwin: {
    26: "ETXTBSY",
    27: "EFBIG",
    31: "EMLINK",
    45: "ENOTSUP",
    69: "EDQUOT",
    77: "ENOLCK",
    78: "ENOSYS",
    84: "EOVERFLOW",
    92: "EILSEQ",
    102: "ENOTSUP",
  },
  windows: {
    1: "ENOSYS",
    32: "EBUSY",
    33: "EBUSY",
    39: "ENOSPC",
    50: "ENOTSUP",
    112: "ENOSPC",
    206: "ENAMETOOLONG",
    223: "EFBIG",
    1113: "EILSEQ",
    1142: "EMLINK",
    1295: "EDQUOT",
    1314: "EPERM",
  },
};

/** The error's `ENOSPC`-style name. One from the system that has no known name is "EOTHER". */
export function errnoOf(error: unknown): `E${string}` | undefined {
  if (error instanceof SluiceError) return error.reason ? undefined : errnoOf(error.cause);
  const { code, message } = Object(error);
  const number = /\(os error (\d+)\)/.exec(message)?.[1];
  const names = NUMBERS[system.os] ?? NUMBERS.darwin!;
  if (number === undefined) return typeof code === "string" ? code as `E${string}` : undefined;
  return names[Number(number)] ?? code ?? "EOTHER";
}

/** A network file system may report at any call that bytes written earlier were not stored. */
const LOSES_DATA = ["ENOSPC", "EDQUOT", "EIO"];

/** Runs a call that the data can do without. Returns `undefined` if the system refuses it. */
export function bestEffort<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === undefined || LOSES_DATA.includes(errno)) throw error;
  }
}

export function setMode(path: string, mode: number): void {
  if (system.os !== "windows") bestEffort(() => Deno.chmodSync(path, mode));
}

/** False if another holds the lock. Where there are no locks, nobody does. */
export function tryLock(file: Deno.FsFile): boolean {
  return bestEffort(() => file.tryLockSync(true)) ?? true;
}

let descriptorLimit: number | undefined;

/** How many files may be held open for one purpose, such as flushing them side by side. */
export function spareDescriptors(): number {
  // Deno has raised the limit as far as it may, so it is low only where the user has set it so.
  descriptorLimit ??= Number(
    /^Max open files +(\d+)/m.exec(readKernelFile("/proc/self/limits") ?? "")?.[1] ?? Infinity,
  );
  return Math.max(1, Math.min(32, Math.floor(descriptorLimit / 16) - 1));
}

/**
 * Whether an inode number tells files apart. NTFS's pass 2^53 and are rounded; some shares give 0.
 */
export function isExactInode(ino: number | null): ino is number {
  return Number.isSafeInteger(ino) && ino! > 0;
}

/** A link's target with `/` between its names. One that starts at a drive starts with `/` too. */
export function readLink(path: string): string {
  const target = Deno.readLinkSync(path);
  return system.os === "windows" ? target.replaceAll("\\", "/").replace(/^[a-z]:/i, "/$&") : target;
}

/** Windows must be told whether the link leads to a folder, and follows only its own separator. */
export function makeLink(target: string, path: string, { toFolder }: { toFolder: boolean }): void {
  const native = system.os === "windows" ? target.replaceAll("/", "\\") : target;
  Deno.symlinkSync(native, path, { type: toFolder ? "dir" : "file" });
}

/** Opens the keyboard, whatever stdin is. The Windows console is found only by its full name. */
export async function openTerminal(): Promise<number> {
  const { openSync } = await import("node:fs");
  return system.os === "windows" ? openSync("\\\\.\\CONIN$", "r+") : openSync("/dev/tty", "r");
}

/** Whether a shell has given our terminal to another job. Only Linux tells. */
export function isInBackground(): boolean {
  const stat = readKernelFile("/proc/self/stat") ?? "";
  const [, , ours, , , front] = stat.slice(stat.lastIndexOf(") ") + 2).split(" ");
  return Number(front) > 0 && front !== ours;
}

/** Whether a socket on "::" takes IPv4 clients too. */
export function isDualStack(): boolean {
  return system.os === "linux" || system.os === "darwin" || system.os === "android";
}

/**
 * The text of a file in Linux's `/proc` or `/sys`, or `undefined` if it is not there or not
 * allowed.
 */
export function readKernelFile(path: string): string | undefined {
  const allowed = system.os === "linux" && mayOpenKernelFiles();
  try {
    return allowed ? Deno.readTextFileSync(path) : undefined;
  } catch {
    return undefined;
  }
}

/** Throws at the start what would otherwise be "not a function" in the middle of a transfer. */
export function checkRuntime(): void {
  if ("tryLockSync" in Deno.FsFile.prototype && "setImmediate" in globalThis) return;
  const message = `this needs Deno 2.9 or later, not ${Deno.version.deno}`;
  throw new LocalError(message, { reason: "OLD_DENO" });
}
