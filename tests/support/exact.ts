import { sha256 } from "./bytes.ts";

/** All that an exact copy keeps of the tree at `root`, by path. Hard links show as a first name. */
export function describeExactly(root) {
  const [found, firstNames] = [{}, new Map()];
  const visit = (path) => {
    const disk = `${root}/${path}`;
    const { isFile, isSymlink, isDirectory, mode, uid, gid, mtime, ino } = Deno.lstatSync(disk);
    found[path] = {
      mode: mode.toString(8),
      owner: `${uid}:${gid}`,
      time: mtime.getTime(),
      content: isFile ? sha256(Deno.readFileSync(disk)) : isSymlink && Deno.readLinkSync(disk),
      firstName: firstNames.getOrInsert(ino, path),
    };
    const names = isDirectory ? Array.from(Deno.readDirSync(disk), ({ name }) => name) : [];
    for (const name of names.sort()) visit(`${path}/${name}`);
  };
  return (visit("."), found);
}
