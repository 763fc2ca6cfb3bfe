/**
 * The two ends of a plain copy as the command line names them, and the copy between them.
 *
 * @module
 */

import { join } from "node:path";
import { isSparse } from "../files/holes.ts";
import { portableMode } from "../files/system.ts";
import { meansInto } from "../files/target.ts";
import { createWholeFile, type WholeFile } from "../files/whole_file.ts";
import { copy } from "../io/copy.ts";
import { stdinReadable, stdoutWritable } from "../io/files.ts";
import { Sha256Stream } from "../io/sha256.ts";
import { type Input, openSource } from "../sources/input.ts";
import { abortable } from "../streams/waiting.ts";
import type { Context } from "./context.ts";
import { withAftermath } from "./failure.ts";
import type { Job } from "./job.ts";

export type Output = Pick<WholeFile, "writable" | "path" | "partialPath">;

/** Opens a file, or stdin for `-`. */
export async function openInput(path: string, { signal, report }: Context): Promise<Input> {
  if (path === "-") return { readable: stdinReadable() };
  return await openSource(path, { signal, warn: (message) => report.caution(message) });
}

/** Opens a file, or stdout for `-`. A new file is as private, and as sparse, as the one it is `like`. */
export function openOutput(path: string, context: Context, like?: Deno.FileInfo): Promise<Output> {
  if (path === "-") {
    return Promise.resolve({ writable: stdoutWritable(), path, partialPath: undefined });
  }
  const { flags: { force, fsync }, signal } = context;
  const mode = like && portableMode(like.mode, { folder: false });
  const sparse = like && (Boolean(like.isBlockDevice) || isSparse(like));
  return abortable(createWholeFile(path, { force, fsync, mode, sparse }), signal);
}

/** Opens the output for a stream with no name. In a folder it is `received.bin`, or the next free. */
export function openNameless(context: Context): Promise<Output> {
  const { output = ".", fsync } = context.flags;
  if (output === "-" || !meansInto(output)) return openOutput(output, context);
  return createWholeFile(join(output, "received.bin"), { numbered: true, fsync });
}

export function shownOutput(path: string): string {
  return path === "-" ? "stdout" : path;
}

/** What the flags have proved about a plain stream, in words, or `undefined` if nothing. */
export function proofOf({ flags }: Context): string | undefined {
  if (flags["expect-sha256"] !== undefined) return "SHA-256 verified";
  return flags["expect-size"] === undefined ? undefined : "size verified";
}

/** Copies with every limit and check that the flags ask for, and reports the file. */
export async function copyChecked(input: Input, output: Output, job: Job, context: Context) {
  const { flags, signal } = context;
  const hash = flags.sha256 || flags["expect-sha256"]
    ? new Sha256Stream({ expected: flags["expect-sha256"] })
    : undefined;
  const total = flags["expect-size"] ?? input.size;
  const { onProgress } = job;
  onProgress?.({ bytes: 0, total });
  const { bytes } = await copy(input.readable, output.writable, {
    signal,
    transforms: hash ? [hash] : [],
    idleTimeout: flags.timeout,
    maxBytes: flags["max-size"],
    expectedBytes: flags["expect-size"],
    bytesPerSecond: flags["limit-rate"],
    // Hundreds of clients share the memory that a single one has to itself.
    bufferSize: flags.keep ? 128 * 1024 : undefined,
    onProgress: onProgress && (({ written }) => onProgress({ bytes: written, total })),
  }).catch((error) => {
    const path = output.partialPath;
    throw withAftermath(error, {
      kept: path ? [{ path, uselessBecause: "a plain stream has no way to resume" }] : [],
    });
  });
  const sha256 = hash?.digest;
  job.onEntry({ path: output.path, status: "transferred", bytes, sha256: flags.sha256 && sha256 });
  return { bytes, files: 1, sha256 };
}
