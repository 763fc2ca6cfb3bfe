import type { FlagName, Flags } from "./flags.ts";

export class UsageError extends Error {}

/** Runs a check of what the user typed, and makes its `RangeError` a usage error about `what`. */
export function asUsage<T>(what: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof RangeError ? new UsageError(`${what}: ${error.message}`) : error;
  }
}

/** Rejects any of `names` that was given. It is for conflicts that depend on a value or a file. */
export function forbid(flags: Flags, names: FlagName[], why: string): void {
  const given = names.find((name) => flags[name] !== undefined);
  if (given) throw new UsageError(`--${given} ${why}`);
}

/** The option `allowGrowing` that the flags ask for. */
export function allowGrowingBy(flags: Flags): boolean | undefined {
  return flags["no-growing"] ? false : flags["allow-growing"];
}

/** The option `fsync` that the flags ask for. */
export function fsyncBy(flags: Flags): boolean | undefined {
  return flags["no-fsync"] ? false : flags.fsync;
}

/** Call it if all the sources are streams. */
export function forbidGrowing(flags: Flags): void {
  const why = "is for files, and not for stdin, a pipe or a device";
  forbid(flags, ["allow-growing", "no-growing"], why);
}
