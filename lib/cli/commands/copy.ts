import { basename, join } from "node:path";
import { LocalError } from "../../errors.ts";
import { isWindowsDevice } from "../../files/special.ts";
import { isSameFile } from "../../files/stamp.ts";
import { isExactInode } from "../../files/system.ts";
import { makeFolder, meansInto } from "../../files/target.ts";
import { attempt, probe } from "../../io/system_errors.ts";
import type { Context } from "../context.ts";
import { Job } from "../job.ts";
import { copyChecked, openInput, openOutput, proofOf, shownOutput } from "../streams.ts";
import { UsageError } from "../usage.ts";

export async function run(context: Context): Promise<void> {
  const { operands: [source, given], report } = context;
  report.stdoutTaken = given === "-";
  const into = given !== "-" && meansInto(given);
  if (into && source === "-") throw new UsageError(`stdin has no name: give one in ${given}`);
  const input = await openInput(source, context);
  if (into) makeFolder(given);
  const destination = into ? join(given, basename(source)) : given;
  if (input.info && destination !== "-" && !isWindowsDevice(destination)) {
    const there = attempt(`write ${destination}`, () => probe(destination, Deno.statSync));
    if (
      there && isSameFile(input.info, there) &&
      (isExactInode(there.ino) || there.size === input.size && +there.mtime! === +input.info.mtime!)
    ) {
      throw new LocalError(`${source} and ${destination} are the same file`);
    }
  }

  const output = await openOutput(destination, context, input.info);
  const job = new Job(report);
  const result = await copyChecked(input, output, job, context);
  const proof = proofOf(context);
  job.done({ ...result, verified: proof !== undefined }, {
    verb: "Copied",
    where: `to ${shownOutput(destination)}`,
    proof,
  });
}
