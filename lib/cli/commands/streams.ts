/**
 * The two ends of a plain copy as the command line names them, and the copy between them.
 *
 * @module
 */

import { join } from "node:path";
import { Numbering } from "../../files/numbering.ts";
import { isStreamed, stdinFile } from "../../files/special.ts";
import { meansInto } from "../../files/target.ts";
import { type OutputOptions, startWholeFile, type WholeFile } from "../../files/whole_file.ts";
import { copy } from "../../io/copy.ts";
import { stdoutWritable } from "../../io/files.ts";
import { allOfStdin } from "../../io/pipe.ts";
import { Sha256Stream } from "../../io/sha256.ts";
import { probe } from "../../io/system_errors.ts";
import { unfinishedError } from "../../report/verdict.ts";
import { type Input, openSource, type SourceOptions } from "../../sources/input.ts";
import { abortable } from "../../streams/waiting.ts";
import type { Flags } from "../args/flags.ts";
import { allowGrowingBy, forbidGrowing, fsyncBy } from "../args/usage.ts";
import { withRecovery } from "../output/failure.ts";
import type { Job } from "../output/job.ts";
import type { Outcome, Words } from "../output/last_line.ts";
import type { Report } from "../output/report.ts";

export type Output = Pick<WholeFile, "writable" | "path" | "partialPath"> & { unflushed?: boolean };

/** Opens a file, or stdin for `-`. */
export async function openInput(
  path: string,
  flags: Flags,
  report: Report,
  options: SourceOptions,
): Promise<Input> {
  const file = path === "-" ? stdinFile() : path;
  if (file === undefined || isStreamed(file)) forbidGrowing(flags);
  if (file === undefined) return { readable: allOfStdin() };
  const [name, allowGrowing] = [path === "-" ? "stdin" : path, allowGrowingBy(flags)];
  return await openSource(file, { name, allowGrowing, warn: report.caution, ...options });
}

/** Opens a file, or stdout for `-`. */
export async function openOutput(path: string, how: OutputOptions, signal: AbortSignal) {
  if (path === "-") return { writable: stdoutWritable(), path, partialPath: undefined };
  return await abortable(startWholeFile(path, how), signal);
}

/**
 * The options of an output, given what is known of the `data`. By default, nothing proves it whole.
 */
export function outputOptions(
  flags: Flags,
  job: Job,
  data: Pick<OutputOptions, "size" | "isUnproven"> = {},
): OutputOptions {
  const [{ force, "expect-size": size = data.size }, fsync] = [flags, fsyncBy(flags)];
  const isUnproven = () => !proofOf(flags) && (data.isUnproven?.() ?? true);
  return { force, fsync, size, isUnproven, onlyGrows: flags["allow-growing"], warn: job.onWarning };
}

/** Opens the output for a stream with no name. In a folder it is `received.bin`, or the next free. */
export function openNameless(flags: Flags, job: Job, signal: AbortSignal) {
  const [{ output = "." }, fsync] = [flags, fsyncBy(flags)];
  if (output === "-" || !meansInto(output)) {
    const taken = flags["keep-both"] && probe(output, Deno.statSync)?.isFile;
    const path = taken ? new Numbering().nextFree(output) : output;
    return openOutput(path, outputOptions(flags, job), signal);
  }
  return openOutput(join(output, "received.bin"), { numbered: true, fsync }, signal);
}

/** The limits and checks that every way of writing a file takes. */
export function checksOf(flags: Flags) {
  return {
    idleTimeout: flags.timeout,
    bytesPerSecond: flags["limit-rate"],
    maxBytes: flags["max-size"],
    expectedBytes: flags["expect-size"],
    sha256: flags.sha256,
    expectedSha256: flags["expect-sha256"],
  };
}

export function shownOutput(path: string): string {
  return path === "-" ? "stdout" : path;
}

/** What the flags have proved about a plain stream, in words, or `undefined` if nothing. */
export function proofOf(flags: Flags): string | undefined {
  if (flags["expect-sha256"] !== undefined) return "SHA-256 verified";
  return flags["expect-size"] === undefined ? undefined : "size verified";
}

/** Copies with every limit and check that the flags ask for, and reports the file. */
export async function copyChecked(
  input: Input,
  output: Output,
  job: Job,
  flags: Flags,
  signal?: AbortSignal,
) {
  const hash = flags.sha256 || flags["expect-sha256"]
    ? new Sha256Stream({ expected: flags["expect-sha256"] })
    : undefined;
  const total = flags["expect-size"] ?? input.size;
  const { onProgress } = job;
  onProgress?.({ bytes: 0, total });
  const { idleTimeout, bytesPerSecond, maxBytes, expectedBytes } = checksOf(flags);
  const { bytes } = await copy(input.readable, output.writable, {
    signal,
    transforms: hash ? [hash] : [],
    idleTimeout,
    bytesPerSecond,
    maxBytes,
    expectedBytes,
    // Hundreds of clients share the memory that a single one has to itself.
    bufferSize: flags.keep ? 128 * 1024 : undefined,
    onProgress: onProgress && (({ written }) => onProgress({ bytes: written, total })),
  }).catch((error) => {
    const path = output.partialPath;
    const kept = path ? [{ path, uselessBecause: "a plain stream has no way to resume" }] : [];
    throw withRecovery(error, { kept });
  });
  const sha256 = hash?.digest;
  job.onEntry({ path: output.path, status: "transferred", bytes, sha256: flags.sha256 && sha256 });
  const unflushed = output.unflushed || undefined;
  return { bytes, files: 1, sha256, unflushed, ...input.growing && { growing: 1 } };
}

/**
 * Gives the last line of a plain copy of `source`. One that is still being written is then an
 * error.
 */
export function concludeCopy(
  job: Job,
  source: string,
  result: Outcome,
  words: Words,
  flags: Flags,
) {
  if (!result.growing || flags["allow-growing"]) return job.done(result, words);
  job.done(result, { ...words, proof: undefined });
  throw unfinishedError(source === "-" ? "stdin" : source, {
    transferred: result.bytes,
    skipped: 0,
    ...result,
  });
}
