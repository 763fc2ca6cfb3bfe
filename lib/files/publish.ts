import { probe } from "../io/system_errors.ts";

/**
 * Gives a whole file its final name, unless that name is taken. A hard link makes the test and the
 * naming one step, so a file that appeared a moment ago is not replaced either.
 */
export function publishNew(partial: string, path: string): boolean {
  try {
    Deno.linkSync(partial, path);
  } catch (error) {
    // Any other failure means no hard links here, as on FAT, or a cause that rename reports too.
    if (error instanceof Deno.errors.AlreadyExists || probe(path)) return false;
    Deno.renameSync(partial, path);
    return true;
  }
  Deno.removeSync(partial);
  return true;
}

/** Removes a file of ours that may be gone already. One left behind does no harm. */
export function discard(path: string): void {
  try {
    Deno.removeSync(path);
  } catch {
    // Nothing depends on it.
  }
}

/** As {@link discard}, for a folder of ours with all that it holds. It follows no symlink. */
export function discardTree(path: string): void {
  try {
    Deno.removeSync(path, { recursive: true });
  } catch {
    // Nothing depends on it.
  }
}
