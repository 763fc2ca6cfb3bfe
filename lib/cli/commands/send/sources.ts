/**
 * What `send` sends: paths, stdin, pipes, devices or a command, with the checks that the flags ask for.
 *
 * @module
 */

import { dirname, resolve, sep } from "node:path";
import { CorruptError } from "../../../errors.ts";
import { isStreamed, stdinFile } from "../../../files/special.ts";
import { allOfStdin } from "../../../io/pipe.ts";
import { commandOf } from "../../../io/running_command.ts";
import { Sha256Stream } from "../../../io/sha256.ts";
import { openSource } from "../../../sources/input.ts";
import { checkName, type NamedStream, rootOf, streamAt } from "../../../sources/entries.ts";
import { Tree } from "../../../sources/walk.ts";
import { readableFrom } from "../../../streams/byte_streams.ts";
import { type DirectRead, fastPathsOf } from "../../../streams/fast_paths.ts";
import { ByteLimitStream, ExactLengthStream } from "../../../streams/length_streams.ts";
import { ignore } from "../../../streams/waiting.ts";
import type { Flags } from "../../args/flags.ts";
import { allowGrowingBy, asUsage, forbid, forbidGrowing, UsageError } from "../../args/usage.ts";
import type { Context } from "../../context.ts";

type Streamed = ReturnType<typeof streamAt>;

/** A source that is missing is refused here, before any connection is made. */
export async function sourcesOf(
  { operands, command, flags, report, signal }: Context,
): Promise<(string | NamedStream)[]> {
  // A command stands where stdin would.
  const paths = command ? ["-"] : operands;
  const streams = paths.filter((path) => path === "-" || isStreamed(path));
  const redirected = !command && paths.includes("-") ? stdinFile() : undefined;
  if (streams.length === paths.length && !redirected) forbidGrowing(flags);
  checkFlags(paths, streams, flags);
  const standard = command
    ? (await import("../exec.ts")).outputOf(command, { flags, report })
    : redirected
    ? stdinAsFile(redirected, { flags, report, signal })
    : allOfStdin();
  const sources = paths.map((path) => {
    if (!streams.includes(path)) return rootOf(path) && path;
    const source = path === "-" ? { name: "stdin", stream: standard } : streamAt(path);
    const renamed = path === "-" || streams.length === 1;
    return checked({ ...source, name: renamed && flags.name || source.name }, flags);
  });
  await checkExclusions(sources, flags);
  return sources;
}

/** Refuses, before any connection, an `--exclude` that would not do what it seems to. */
export async function checkExclusions(sources: (string | NamedStream)[], { exclude }: Flags) {
  if (!exclude) return;
  const { roots } = await Tree.of(sources, exclude).catch((error) =>
    asUsage("--exclude", () => {
      throw error;
    })
  );
  if (roots.length === 0) throw new UsageError("--exclude leaves nothing to send");
  // The shell turns `--exclude proj/*.key` into one pattern and more sources, all inside proj.
  const paths = new Set(roots.flatMap((root) => "disk" in root ? [resolve(root.disk)] : []));
  const plain = exclude.filter((pattern) => !/[*?]/.test(pattern)).map((path) => resolve(path));
  for (const path of paths) {
    for (let above = path; above !== (above = dirname(above));) {
      if (!paths.has(above) || !plain.some((one) => one.startsWith(above + sep))) continue;
      const advice = "if the shell has expanded a pattern of --exclude, put that in quotes";
      throw new UsageError(
        `${path} is named, and lies inside ${above}, which is sent too: ${advice}`,
      );
    }
  }
}

function checkFlags(paths: string[], streams: string[], flags: Flags): void {
  if (paths.includes("-") && !flags.exec) {
    forbid(flags, ["stdio"], "takes stdin, so that cannot be sent");
  }
  if (paths.filter((path) => path === "-").length > 1) {
    throw new UsageError("stdin can be sent only once");
  }
  const single = streams.length === 1 || streams.includes("-");
  if (!single) forbid(flags, ["name"], "names stdin, a pipe or a device, so it needs exactly one");
  if (streams.length < paths.length || streams.length > 1) {
    const why = "works here for one stream, or --raw; for files, give it to the receiver";
    forbid(flags, ["max-size", "expect-size", "expect-sha256"], why);
  }
  asUsage("--name", () => checkName(flags.name ?? "stdin"));
}

/** It is sent as a stream, but read as a file is, so that it cannot arrive torn or unfinished. */
function stdinAsFile(
  path: string,
  { flags, report, signal }: Pick<Context, "flags" | "report" | "signal">,
) {
  const allowGrowing = allowGrowingBy(flags);
  const refuse = () => {
    throw new CorruptError("stdin is still being written", { reason: "UNFINISHED" });
  };
  const options = {
    name: "stdin",
    signal,
    allowGrowing,
    warn: allowGrowing ? report.caution : refuse,
  };
  // It is opened at its turn, as the file may change while the receiver is awaited.
  let file: { readable: ReadableStream<Uint8Array>; read: DirectRead } | undefined;
  return readableFrom({
    async read(buffer) {
      if (!file) {
        const { readable } = await openSource(path, options);
        file = { readable, read: fastPathsOf(readable).takeRead!()! };
      }
      return await file.read(buffer);
    },
    // A stream that has failed refuses a cancel, and is closed already.
    finish: () => void file?.readable.cancel().catch(ignore),
  });
}

function checked(source: Streamed, flags: Flags): Streamed {
  const { "max-size": most, "expect-size": expected, "expect-sha256": digest } = flags;
  // The transfer itself holds a stream to its `size`.
  const { size = expected } = source;
  const checks = [
    most !== undefined && new ByteLimitStream(most),
    expected !== undefined && expected !== size && new ExactLengthStream(expected),
    digest !== undefined && new Sha256Stream({ expected: digest }),
  ].filter((check) => check !== false);
  if (checks.length === 0) return { ...source, size };
  const stream = fromFirstRead(() =>
    checks.reduce((all, next) => all.pipeThrough(next), source.stream)
  );
  Object.assign(stream, { command: commandOf(source.stream) });
  return { ...source, size, stream, ...digest !== undefined && { vouched: true } };
}

/** Piping reads at once, which would start a command before there is a receiver for its output. */
function fromFirstRead(open: () => ReadableStream<Uint8Array>): ReadableStream<Uint8Array> {
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await (reader ??= open().getReader()).read();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (reason) => reader?.cancel(reason),
  }, { highWaterMark: 0 });
}
