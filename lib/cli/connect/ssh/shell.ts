/**
 * One run of ssh, or of what `--rsh` names: a connection on its stdin and stdout, and lines on its
 * stderr. It stays in our process group, so that it can ask for a password on the terminal.
 *
 * @module
 */

import { DelimiterDecoderStream } from "../../../framing/delimiter.ts";
import { MARK, ProcessTree } from "../../../io/process_tree.ts";
import { type Duplex, readableFrom, writableTo } from "../../../streams/byte_streams.ts";
import { concat } from "../../../streams/bytes.ts";
import { gathered } from "../../../streams/gather.ts";
import { brokenConnection } from "../../../streams/socket.ts";
import { ignore, lazily, waitAtMost, within } from "../../../streams/waiting.ts";

/** The most that a pipe holds. */
const READ_BYTES = 1024 * 1024;
/** How long it has to end by itself once its input has ended. */
const EXIT_MS = 2000;
/**
 * A shared connection that outlives it may keep its stderr open, so the last lines get this long.
 */
const LAST_LINES_MS = 200;
const MAX_LINE_BYTES = 1024 * 1024;
/** How a line starts that is an event of the far end's. */
export const EVENT = '{"event":';

const NEWLINE = 10;

/** Gives the next bytes, which last until it is called again, or `null` at the end. */
type Read = () => Promise<Uint8Array | null>;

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
  #isStopped = false;

  /** Throws if `command` cannot be started. */
  constructor([program, ...args]: string[], host: string, onLine: (line: string) => void) {
    const mark = crypto.randomUUID();
    const piped = { stdin: "piped", stdout: "piped", stderr: "piped" } as const;
    const child = new Deno.Command(program, { args, env: { [MARK]: mark }, ...piped }).spawn();
    [this.#child, this.#tree, this.host] = [child, new ProcessTree(child, mark), host];
    const input = this.#input = child.stdin.getWriter();
    this.readable = readableFrom({ read: gathered(afterEvents(reading(child.stdout), onLine)) });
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
    const status = await within(this.#child.status, EXIT_MS, "it goes on").catch(ignore);
    if (!status) await this.stop();
    else this.#tree.spare();
    if (status && !this.#isStopped) this.status = status;
    await waitAtMost(this.#lines, LAST_LINES_MS);
  });

  /** Ends it now. It may tidy up first, which a prompt for a password needs. */
  stop(): Promise<void> {
    this.#isStopped = true;
    return this.#tree.end({ gently: true });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }
}

function reading(stdout: ReadableStream<Uint8Array>): Read {
  const reader = stdout.getReader({ mode: "byob" });
  let room = new Uint8Array(READ_BYTES);
  return async () => {
    const { value } = await reader.read(room).catch(broken);
    if (!value?.length) return null;
    room = new Uint8Array(value.buffer);
    return value;
  };
}

/** Passes on the events that come before all else, and gives the bytes that follow them. */
function afterEvents(next: Read, onLine: (line: string) => void): Read {
  const marker = new TextEncoder().encode(EVENT);
  let held: Uint8Array | undefined = new Uint8Array();
  return async () => {
    while (held && held.length < MAX_LINE_BYTES) {
      const start = held.subarray(0, marker.length);
      if (start.some((byte, at) => byte !== marker[at])) break;
      const end = held.indexOf(NEWLINE);
      if (end >= 0) onLine(new TextDecoder().decode(held.subarray(0, end)).trimEnd());
      const more = end >= 0 ? undefined : await next();
      if (more === null) break;
      held = more ? concat([held, more]).slice() : held.subarray(end + 1);
    }
    const rest = held;
    held = undefined;
    return rest?.length ? rest : await next();
  };
}

function broken(error: unknown): never {
  throw brokenConnection(error);
}
