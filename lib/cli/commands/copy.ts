import { basename, join } from "node:path";
import { LocalError, reasonOf } from "../../errors.ts";
import { discard } from "../../files/discard.ts";
import { isSparse } from "../../files/holes.ts";
import { portableMode } from "../../files/modes.ts";
import { isWindowsDevice } from "../../files/special.ts";
import { isSameFile } from "../../files/stamp.ts";
import { isExactInode } from "../../files/system.ts";
import { inspectTarget, makeFolder, meansInto } from "../../files/target.ts";
import type { OutputOptions } from "../../files/whole_file.ts";
import { attempt, probe } from "../../io/system_errors.ts";
import type { Input, SourceOptions } from "../../sources/input.ts";
import { UsageError } from "../args/usage.ts";
import type { Context } from "../context.ts";
import { Job } from "../output/job.ts";
import type { Outcome } from "../output/last_line.ts";
import {
  concludeCopy,
  copyChecked,
  openInput,
  openOutput,
  outputOptions,
  proofOf,
  shownOutput,
} from "./streams.ts";

export async function run(context: Context): Promise<void> {
  const { operands: [source, given], flags, report, signal } = context;
  report.stdoutTaken = given === "-";
  const into = given !== "-" && meansInto(given);
  if (into && source === "-") throw new UsageError(`stdin has no name: give one in ${given}`);
  const destination = into ? join(given, basename(source)) : given;
  const canRestart = given !== "-" && !flags["no-growing"] &&
    !inspectTarget(destination, { force: true }).inPlace;
  const job = new Job(report);

  const copyOnce = async (options: SourceOptions): Promise<Outcome> => {
    const input = await openInput(source, flags, report, options);
    if (into) makeFolder(given);
    // A file on stdin is often what a failed program has left, so it proves no more than a pipe.
    const isUnproven = () => source === "-" || input.size === undefined || Boolean(input.growing);
    const how = {
      ...outputOptions(flags, job, { size: input.size, isUnproven }),
      ...takenFrom(input, source, destination),
    };
    const output = await openOutput(destination, how, signal);
    return await copyChecked(input, output, job, flags, signal).catch((error) => {
      if (!options.canRestart || reasonOf(error) !== "GREW") throw error;
      // A file that was quiet has begun to grow, so it is read again with a snapshot.
      if (output.partialPath) discard(output.partialPath);
      return copyOnce({ signal, restarted: true });
    });
  };
  const words = { verb: "Copied", where: `to ${shownOutput(destination)}`, proof: proofOf(flags) };
  concludeCopy(job, source, await copyOnce({ signal, canRestart }), words, flags);
}

/** A new file is as private, and as sparse, as its source. Throws if it would be that very file. */
function takenFrom({ info }: Input, source: string, destination: string): OutputOptions {
  if (!info) return {};
  if (destination !== "-" && isSameAs(info, destination)) {
    throw new LocalError(`${source} and ${destination} are the same file`);
  }
  const mode = portableMode(info.mode, { folder: false });
  return { mode, sparse: Boolean(info.isBlockDevice) || isSparse(info) };
}

function isSameAs(info: Deno.FileInfo, path: string): boolean {
  const there = !isWindowsDevice(path) &&
    attempt(`write ${path}`, () => probe(path, Deno.statSync));
  if (!there || !isSameFile(info, there)) return false;
  return isExactInode(there.ino) ||
    (there.size === info.size && Number(there.mtime) === Number(info.mtime));
}
