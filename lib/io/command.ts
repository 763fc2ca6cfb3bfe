/**
 * Commands as streams. A pipe ends in the same way whether its writer finished or died, so here the
 * end of a stream also depends on how its command exits.
 *
 * @module
 */

import { basename } from "node:path";
import { LocalError } from "../errors.ts";
import {
  checkChoice,
  checkOptions,
  checkType,
  describeValue,
  type OptionKinds,
} from "../streams/arguments.ts";
import { readableFrom, writableTo } from "../streams/byte_streams.ts";
import { gathered } from "../streams/gather.ts";
import { abortable, ignore, lazily, sleep, waitAtMost, within } from "../streams/waiting.ts";
import { InputGuard } from "./input_guard.ts";
import { SIGNAL_MS } from "./pipe.ts";
import { MARK, ProcessTree } from "./process_tree.ts";
import type { CommandStream } from "./running_command.ts";
import { cannot } from "./system_errors.ts";

/** Options for {@link fromCommand} and {@link toCommand}. */
export interface CommandOptions {
  /** Where it runs. Default: the current folder. */
  cwd?: string;
  /** Added to its environment. */
  env?: Record<string, string>;
  /**
   * What it gets of our standard streams, for a program whose own carry a connection. With
   * "stderr", it has no other input, and all its other output goes there. Default: "all".
   */
  shares?: "all" | "stderr" | "none";
}

const OPTIONS: OptionKinds<CommandOptions> = { cwd: "string", env: "object", shares: "string" };
/** Deno takes the number of one of our own streams, though its types do not say so. */
const STDERR = 2 as unknown as "inherit";
const SHARED = {
  all: { stdin: "inherit", stdout: "inherit" },
  stderr: { stdin: "null", stdout: STDERR },
  none: { stdin: "null", stdout: "null", stderr: "null" },
} as const;
/** A command that has closed its input is given this long to exit, and so to say why. */
const EXIT_MS = 1000;
/** The most that a pipe holds, and far longer than it takes to read that. */
const [PIPE_BYTES, DRAIN_MS] = [1024 * 1024, 250];

/** One run of a command, from its first use. */
class Run {
  readonly mark = crypto.randomUUID();
  readonly #command: readonly string[];
  readonly #options: CommandOptions;
  #tree: ProcessTree | undefined;

  constructor(command: readonly string[], options: CommandOptions | undefined) {
    if (!Array.isArray(command) || command.length === 0) {
      throw new TypeError(
        `a command is a list such as ["tar", "c"], not ${describeValue(command)}`,
      );
    }
    this.#command = command.map((word) => checkType("a word of the command", word, "string"));
    if (command[0] === "") throw new RangeError("the program of a command must not be empty");
    this.#options = checkOptions(options, '{ cwd: "/srv" }', OPTIONS);
    checkChoice("shares", this.#options.shares ?? "all", Object.keys(SHARED));
  }

  start(piped: "stdin" | "stdout"): Deno.ChildProcess {
    const [[program, ...args], { cwd, env, shares = "all" }] = [this.#command, this.#options];
    const streams = { ...SHARED[shares], [piped]: "piped" } as const;
    try {
      const options = { args, cwd, env: { ...env, [MARK]: this.mark }, ...streams };
      const child = new Deno.Command(program, options).spawn();
      this.#tree = new ProcessTree(child, this.mark);
      return child;
    } catch (error) {
      const missing = error instanceof Deno.errors.NotFound && cwd === undefined;
      throw missing ? this.error("was not found") : cannot(`run ${program}`, error);
    }
  }

  failure({ code, signal }: Deno.CommandStatus, when = ""): LocalError {
    const how = signal ? `was killed by ${signal}` : `exited with status ${code}`;
    return this.error(how + when);
  }

  /** The other end of a transfer is told of it, so it has neither a local path nor an argument. */
  error(what: string): LocalError {
    const message = `the command ${basename(this.#command[0])} ${what}`;
    return new LocalError(message, { reason: "COMMAND" });
  }

  /** Its stream is whole, so what it has left running stays. */
  succeed(): void {
    this.#tree?.spare();
    this.#tree = undefined;
  }

  async end(how: { gently: boolean }): Promise<void> {
    await this.#tree?.end(how);
  }
}

/**
 * The stdout of a command, which starts at the first read, with no shell. The stream ends only when
 * the command has exited with 0, and is a `LocalError` otherwise. Cancelling it ends the command and
 * its descendants. Its stdin and stderr are ours.
 *
 * @example
 * ```ts
 * import { fromCommand } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const dump = fromCommand([Deno.execPath(), "eval", "console.log('half'); Deno.exit(2)"]);
 * await assert.rejects(new Response(dump).text(), /exited with status 2/);
 * ```
 */
export function fromCommand(
  command: readonly string[],
  options?: CommandOptions,
): CommandStream<ReadableStream<Uint8Array>> {
  const run = new Run(command, options);
  let started: ReturnType<typeof start> | undefined;
  let ending = false;
  const failure = Promise.withResolvers<unknown>();
  const start = () => {
    const child = run.start("stdout");
    const reader = child.stdout.getReader({ mode: "byob" });
    const failed = new AbortController();
    const exit = child.status.then(async (status) => {
      if (status.success) return;
      failed.abort(run.failure(status));
      // If we have ended it, its status is an effect and no cause.
      const isCause = !ending;
      await sleep(SIGNAL_MS);
      if (isCause) failure.resolve(failed.signal.reason);
    });
    const room = new Uint8Array(PIPE_BYTES);
    return { child, reader, exit, failed: failed.signal, room, late: 0 };
  };
  const next = async () => {
    const { child, reader, failed, room } = started ??= start();
    const reading = reader.read(room);
    // What it wrote before it failed comes first. But a descendant may keep the pipe open for ever.
    const { value } = await abortable(reading, failed).catch(async (error) => {
      const last = await within(reading, DRAIN_MS, "").catch(() => Promise.reject(error));
      if ((started!.late += last.value?.length ?? 0) > PIPE_BYTES) throw error;
      return last;
    });
    if (value?.length) {
      started.room = new Uint8Array(value.buffer);
      return value;
    }
    const status = await child.status;
    if (!status.success) throw run.failure(status);
    run.succeed();
    // One that answers Ctrl-C with exit 0 has not finished its work.
    await sleep(SIGNAL_MS);
    return null;
  };
  const end = lazily(async () => {
    ending = true;
    await run.end({ gently: true });
    await started?.reader.cancel().catch(ignore);
    if (started) await waitAtMost(started.exit, EXIT_MS);
  });
  const read = gathered(() => next().catch(after(end)));
  const stream = readableFrom({ read, finish: end, released: end });
  return Object.assign(stream, { command: { failure: failure.promise, stop: end } });
}

/**
 * The stdin of a command, which starts at the first write or the close, with no shell. Closing
 * resolves when the command has exited with 0. Any other exit, or one before it has taken every
 * byte, is a `LocalError`. Aborting kills the command and its descendants before its input ends, so
 * that it cannot take a part for the whole. Its stdout and stderr are ours.
 *
 * @example
 * ```ts
 * import { copy, toCommand } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const restore = toCommand([Deno.execPath(), "eval", "await new Response(Deno.stdin.readable).text(); Deno.exit(3)"]);
 * await assert.rejects(copy(new Blob(["a dump"]).stream(), restore), /exited with status 3/);
 * ```
 */
export function toCommand(
  command: readonly string[],
  options?: CommandOptions,
): CommandStream<WritableStream<Uint8Array>> {
  const run = new Run(command, options);
  const EARLY = " before the end of its input";
  let starting: ReturnType<typeof start> | undefined;
  let closing = false;
  const failure = Promise.withResolvers<unknown>();
  const start = async () => {
    const child = run.start("stdin");
    const writer = child.stdin.getWriter();
    const exited = new AbortController();
    child.status.then((status) => {
      exited.abort(run.failure(status, EARLY));
      // One that has succeeded may have had all that will come.
      if (!status.success && !closing) after(end)(exited.signal.reason).catch(failure.resolve);
    });
    return { child, writer, exited: exited.signal, guard: await InputGuard.over(child, run.mark) };
  };
  const write = async (bytes: Uint8Array) => {
    const { child, writer, exited } = await (starting ??= start());
    exited.throwIfAborted();
    await abortable(writer.write(bytes), exited).catch(async () => {
      await waitAtMost(child.status, EXIT_MS);
      throw exited.reason ?? run.error(`stopped reading${EARLY}`);
    });
    return bytes.length;
  };
  const close = async () => {
    closing = true;
    const { child, writer, guard } = await (starting ??= start());
    await guard.dismiss();
    // One that knows the end of its format may have gone without waiting for that of the pipe.
    await writer.close().catch(ignore);
    const status = await child.status;
    const unread = await guard.hasUnread();
    if (unread || !status.success) throw run.failure(status, unread ? EARLY : "");
    run.succeed();
    await Promise.all([end(), sleep(SIGNAL_MS)]);
  };
  const end = lazily(async () => {
    await run.end({ gently: false });
    const started = await starting?.catch(ignore);
    await started?.guard[Symbol.asyncDispose]();
    if (started) await waitAtMost(started.writer.abort(), EXIT_MS);
  });
  const stream = writableTo({
    start: (fail) => void failure.promise.then(fail),
    write: (bytes) => write(bytes).catch(after(end)),
    close: () => close().catch(after(end)),
    abort: end,
    released: end,
  });
  return Object.assign(stream, { command: { failure: failure.promise, stop: end } });
}

/** A failure is told only when no process is left, and a Ctrl-C that caused it would have shown. */
function after(end: () => Promise<void>): (error: unknown) => Promise<never> {
  return (error) => Promise.all([end(), sleep(SIGNAL_MS)]).then(() => Promise.reject(error));
}
