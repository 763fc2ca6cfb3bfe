import { dirname } from "node:path";
import { checkWritable, inspectTarget, makeFolder, meansInto } from "../files/target.ts";
import type { Context } from "./context.ts";

/** Refuses now, before any connection, an output that could only fail later. */
export function checkOutput(path: string, { flags, report }: Context): void {
  if (path === "-") return void (report.stdoutTaken = true);
  if (meansInto(path)) {
    makeFolder(path);
    return checkWritable(path);
  }
  const target = inspectTarget(path, flags);
  if (!target.inPlace) checkWritable(dirname(target.path), path);
}
