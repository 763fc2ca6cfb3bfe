import { checkRuntime } from "../../files/system.ts";
import { withCallbacks } from "../../io/callbacks.ts";
import type { TransferOptions } from "../../report/progress.ts";
import type { TransferResult } from "../../report/verdict.ts";
import type { RouteOptions, StoreOptions, TreeOptions } from "../../store/entrance.ts";
import { Store } from "../../store/store.ts";
import { checkOptions } from "../../streams/arguments.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { RECEIVE_OPTIONS } from "../options.ts";
import { type Reconnect, runAttempts } from "../session/reconnect.ts";
import { Session, type Stop } from "../session/session.ts";
import { MessageDecoderStream, MessageEncoderStream } from "../wire/batches.ts";
import { ExpandStream } from "../wire/compression.ts";
import { Receiver } from "./receiver.ts";

/** Options for {@link receive}. */
export interface ReceiveOptions extends TransferOptions, StoreOptions, TreeOptions, RouteOptions {
  /** Goes on over new connections when one is lost. A stream needs it at both ends. Default: no. */
  reconnect?: Reconnect;
  /** Called at the end, after a failure too, with each name at the top that was written. */
  onName?: (name: string) => void;
  /**
   * Called after a failure with each partial file that is kept, and why a rerun cannot use it, if
   * so.
   */
  onKept?: (partialPath: string, uselessBecause?: string) => void;
}

/**
 * Receives what {@link send} sends, and resolves only when all of it is in place. A file has its
 * final name only when whole, nothing is written outside the output, and calling it again after a
 * failure resumes. Something different in the way is kept, and is a `RefusedError` once the rest
 * has arrived. The connection is closed in the end, either way.
 *
 * @example
 * ```ts
 * import { receive, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const output = await Deno.makeTempDir();
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const report = { name: "report.txt", stream: new Blob(["all well"]).stream() };
 * const sending = send(await Deno.connect({ port: listener.addr.port }), [report]);
 *
 * await receive(await listener.accept(), { output, maxBytes: 1_000_000 });
 * assert.equal(await Deno.readTextFile(`${output}/report.txt`), "all well");
 * await sending;
 * await Deno.remove(output, { recursive: true });
 * ```
 */
export async function receive(
  peer: Duplex | Deno.Conn,
  options: ReceiveOptions = {},
): Promise<TransferResult> {
  checkRuntime();
  options = checkOptions(options, '{ output: "inbox/" }', RECEIVE_OPTIONS);
  if (options.route && options.dryRun) throw new TypeError("route cannot be asked in a dry run");
  return await withCallbacks(
    options,
    RECEIVE_OPTIONS,
    (options, callbacks) => receiveJob(peer, { ...options, callbacks }),
  );
}

async function receiveJob(peer: Duplex | Deno.Conn, options: ReceiveOptions & Stop) {
  const store = new Store(options, { repeats: options.reconnect !== undefined });
  try {
    return await runAttempts(peer, "receiver", (link, totals) => {
      const session = new Session(link, options);
      const receiver = new Receiver(session, store, options, totals);
      return { end: receiver, pipeline: () => pipeline(receiver, session) };
    }, options);
  } finally {
    await store.release();
    // What one connection leaves, the next may finish, so these are told when the last has ended.
    for (const [path, uselessBecause] of store.kept) options.onKept?.(path, uselessBecause);
    for (const name of store.names) options.onName?.(name);
  }
}

/**
 * The receiver's streams. The session frames and counts the batches, on one connection after
 * another.
 */
function pipeline(receiver: Receiver, session: Session) {
  return Promise.all([
    session.readable
      .pipeThrough(new ExpandStream())
      .pipeThrough(new MessageDecoderStream())
      .pipeTo(receiver.sink()),
    receiver.answers
      .pipeThrough(new MessageEncoderStream(session))
      .pipeTo(session.writable),
  ]);
}
