import { causeOf, LocalError, SluiceError } from "../errors.ts";

/** An error like the system's own, for a case that is found before any call could fail with it. */
export function systemError(code: "EEXIST" | "EISDIR", message: string): Error {
  return Object.assign(new Error(message), { code });
}

/** Makes a `LocalError` that reads "cannot `action`: the cause". */
export function cannot(action: string, error: unknown): SluiceError {
  if (error instanceof SluiceError) return error;
  return new LocalError(`cannot ${action}: ${causeOf(error)}`, { cause: error });
}

/** Runs a system call, and names `action` in its failure. */
export function attempt<T>(action: string, call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw cannot(action, error);
  }
}

/** What a stat call finds at `path`, or `undefined` if nothing is there. */
export function probe(path: string, stat = Deno.lstatSync): Deno.FileInfo | undefined {
  try {
    return stat(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    throw error;
  }
}
