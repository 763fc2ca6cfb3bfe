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
