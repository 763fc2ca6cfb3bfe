/**
 * One run of ssh, or of what `--rsh` names: a connection on its stdin and stdout, and lines on its
 * stderr. It stays in our process group, so that it can ask for a password on the terminal.
 *
 * @module
 */

import { DelimiterDecoderStream } from "../../../framing/delimiter.ts";
import { MARK, ProcessTree } from "../../../io/process_tree.ts";
import { type Duplex, readableFrom, writableTo } from "../../../streams/byte_streams.ts";
import { gathered } from "../../../streams/gather.ts";
import { brokenConnection } from "../../../streams/socket.ts";
import { ignore, lazily, waitAtMost, within } from "../../../streams/waiting.ts";

/** The most that a pipe holds. */
const READ_BYTES = 1024 * 1024;
/** How long it has to end by itself once its input has ended. */
const EXIT_MS = 2000;
/** A shared connection that outlives it may keep its stderr open, so the last lines get this long. */
const LAST_LINES_MS = 200;
const MAX_LINE_BYTES = 1024 * 1024;

export class Shell implements Duplex, AsyncDisposable {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<Uint8Array>;
  /** By it, a sender knows whether to start compressed. */
  readonly host: string;
  /** Its exit status, if it has ended by itself. */
  status: Deno.CommandStatus | undefined;
  readonly #child: Deno.ChildProcess;
  readonly #tree: ProcessTree;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #lines: Promise<void>;

  /** Throws if `command` cannot be started. */
  constructor([program, ...args]: string[], host: string, onLine: (line: string) => void) {
    const mark = crypto.randomUUID();
    const piped = { stdin: "piped", stdout: "piped", stderr: "piped" } as const;
    const child = new Deno.Command(program, { args, env: { [MARK]: mark }, ...piped }).spawn();
    [this.#child, this.#tree, this.host] = [child, new ProcessTree(child, mark), host];
    const input = this.#input = child.stdin.getWriter();
    this.readable = readableFrom({ read: gathered(reading(child.stdout)) });
    this.writable = writableTo({
      write: (bytes) => input.write(bytes).then(() => bytes.length, broken),
      close: () => input.close().catch(broken),
    });
    const options = { maxFrameBytes: MAX_LINE_BYTES, tail: "emit", onOversized: ignore } as const;
    this.#lines = child.stderr.pipeThrough(new DelimiterDecoderStream("\n", options)).pipeTo(
      new WritableStream({ write: (line) => onLine(new TextDecoder().decode(line).trimEnd()) }),
    ).catch(ignore);
  }

  /** Ends its input, lets it finish, and hears its last lines. What is left of it is then ended. */
  readonly end: () => Promise<void> = lazily(async () => {
    this.#input.close().catch(ignore);
    this.status = await within(this.#child.status, EXIT_MS, "it goes on").catch(() => undefined);
    if (this.status) this.#tree.spare();
    else await this.stop();
    await waitAtMost(this.#lines, LAST_LINES_MS);
  });

  /** Ends it now. It may tidy up first, which a prompt for a password needs. */
  stop(): Promise<void> {
    return this.#tree.end({ gently: true });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }
}

function reading(stdout: ReadableStream<Uint8Array>): () => Promise<Uint8Array | null> {
  const reader = stdout.getReader({ mode: "byob" });
  let room = new Uint8Array(READ_BYTES);
  return async () => {
    const { value } = await reader.read(room).catch(broken);
    if (!value?.length) return null;
    room = new Uint8Array(value.buffer);
    return value;
  };
}

function broken(error: unknown): never {
  throw brokenConnection(error);
}
