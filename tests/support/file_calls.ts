import fs from "node:fs";
import process from "node:process";
import { isRoot } from "./system.ts";

const BY_PATH =
  "chmod link lstat mkdir open readDir readLink readTextFile realPath remove rename stat symlink utime writeTextFile";
const BY_FILE = "read seek stat sync truncate tryLock utime write";

/**
 * Passes every file call through `hook({ name, path, args }, proceed)`, until it is disposed of.
 * `proceed(args)` makes the real call. The names of calls on an open file start with "file.".
 */
export function interceptFileCalls(hook) {
  const undo = new DisposableStack();
  const paths = new WeakMap();
  let depth = 0;
  const wrap = (owner, method, name, pathOf) => {
    const real = owner[method];
    undo.defer(() => owner[method] = real);
    owner[method] = function (...args) {
      const path = pathOf(this, args);
      if (depth > 0 || path === undefined) return real.apply(this, args);
      depth++;
      try {
        const result = hook({ name, path, args }, (given = args) => real.apply(this, given));
        if (result instanceof Deno.FsFile) paths.set(result, path);
        return result;
      } finally {
        depth--;
      }
    };
  };
  for (const name of BY_PATH.split(" ")) {
    wrap(
      Deno,
      `${name}Sync`,
      name,
      (_, args) => `${args[/^(symlink|link|rename)$/.test(name) ? 1 : 0]}`,
    );
  }
  for (const name of BY_FILE.split(" ")) {
    wrap(Deno.FsFile.prototype, `${name}Sync`, `file.${name}`, (file) => paths.get(file));
  }
  wrap(Deno.FsFile.prototype, "sync", "file.sync", (file) => paths.get(file));
  // A file that is opened in the background is not a call of its own, but its later calls are.
  const { open } = Deno;
  undo.defer(() => Deno.open = open);
  Deno.open = async (path, how) => {
    const file = await open(path, how);
    return (paths.set(file, `${path}`), file);
  };
  wrap(fs, "lutimesSync", "lutime", (_, [path]) => path);
  return undo;
}

/** Gives up root's rights, if we have them, until it is disposed of. */
export function asOrdinaryUser() {
  if (isRoot) process.seteuid(65534);
  return { [Symbol.dispose]: () => isRoot && process.seteuid(0) };
}
