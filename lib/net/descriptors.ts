import { errnoOf, system } from "../files/system.ts";

/** The usual limit, for a program that may not open the null device to find its own. */
const USUAL = 1000;

/** How many more files and sockets this process can open, up to `most`. No API tells, so it tries. */
export function freeDescriptors(most: number): number {
  if (system.os === "windows") return most;
  const allowed = Deno.permissions.querySync({ name: "read", path: "/dev/null" });
  if (allowed.state !== "granted") return Math.min(most, USUAL);
  const files: Deno.FsFile[] = [];
  try {
    while (files.length < most) files.push(Deno.openSync("/dev/null"));
  } catch (error) {
    if (!["EMFILE", "ENFILE"].includes(errnoOf(error) ?? "")) return Math.min(most, USUAL);
  } finally {
    for (const file of files) file.close();
  }
  return files.length;
}
