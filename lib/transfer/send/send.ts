import { crc32 } from "node:zlib";
import { withCallbacks } from "../../io/callbacks.ts";
import { commandOf } from "../../io/running_command.ts";
import type { TransferResult } from "../../report/verdict.ts";
import { type NamedStream, Tree } from "../../sources/walk.ts";
import { checkOptions, describeValue } from "../../streams/arguments.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { SEND_OPTIONS } from "../options.ts";
import type { Contents } from "../session/packets.ts";
import { runAttempts } from "../session/reconnect.ts";
import { Session, type Stop } from "../session/session.ts";
import { MessageDecoderStream, MessageEncoderStream } from "../wire/batches.ts";
import { CompressStream } from "../wire/compression.ts";
import { CompressionLevel } from "../wire/compression_level.ts";
import type { SendOptions } from "./options.ts";
import { Sender } from "./sender.ts";

/**
 * Sends files, folders and streams to {@link receive}, and resolves only when the receiver has
 * confirmed that all of them are in place. Calling it again after a failure resumes. The
 * connection is closed in the end, either way.
 *
 * @example
 * ```ts
 * import { receive, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const folder = await Deno.makeTempDir();
 * await Deno.writeTextFile(`${folder}/notes.txt`, "hello");
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const receiving = listener.accept().then((conn) => receive(conn, { output: `${folder}/in/` }));
 *
 * const { files, bytes } = await send(await Deno.connect({ port: listener.addr.port }), [`${folder}/notes.txt`]);
 * assert.deepEqual([files, bytes], [1, 5]);
 * await receiving;
 * await Deno.remove(folder, { recursive: true });
 * ```
 */
export async function send(
  peer: Duplex | Deno.Conn,
  sources: readonly (string | NamedStream)[],
  options: SendOptions = {},
): Promise<TransferResult> {
  options = checkOptions(options, "{ compress: true }", SEND_OPTIONS);
  if (!Array.isArray(sources)) {
    const given = describeValue(sources);
    throw new TypeError(`the sources must be a list such as ["a.txt"], not ${given}`);
  }
  return await withCallbacks(
    options,
    SEND_OPTIONS,
    (options, callbacks) => sendJob(peer, sources, { ...options, callbacks }),
  );
}

function sendJob(
  peer: Duplex | Deno.Conn,
  sources: readonly (string | NamedStream)[],
  options: SendOptions & Stop,
): Promise<TransferResult> {
  return runAttempts(peer, "sender", async (link, totals) => {
    const tree = await Tree.of(sources, options.exclude);
    const session = new Session(link, options, contentsOf(tree, options));
    const sender = new Sender(session, tree, options, totals);
    return { end: sender, pipeline: () => pipeline(sender, session, options) };
  }, options).finally(() => Promise.all(sources.map(release)));
}

/**
 * The sender's streams. The session frames and counts the batches, on one connection after another.
 */
function pipeline({ messages, answers }: Sender, session: Session, options: SendOptions) {
  return Promise.all([
    messages
      .pipeThrough(new MessageEncoderStream(session))
      .pipeThrough(new CompressStream(levelFor(session, options), session))
      .pipeTo(session.writable),
    session.readable
      .pipeThrough(new MessageDecoderStream())
      .pipeTo(answers),
  ]);
}

function levelFor(session: Session, { compress, bytesPerSecond }: SendOptions) {
  // A rate that the user has set is no slow link, and is to hold for the files' own bytes.
  if (!(compress ?? bytesPerSecond === undefined)) return;
  const [always, seemsFast] = [Boolean(compress), !session.link.isRemote];
  return new CompressionLevel({ always, seemsFast, load: () => session.load }, performance.now());
}

function contentsOf({ roots }: Tree, { dryRun = false }: SendOptions): Contents {
  return { roots: roots.length, label: crc32(roots.map(({ path }) => path).join("/")), dryRun };
}

/** Waits until a command that was being read has gone. */
function release(source: string | NamedStream): Promise<void> | undefined {
  const { stream } = Object(source);
  return stream instanceof ReadableStream && stream.locked ? commandOf(stream)?.stop() : undefined;
}
