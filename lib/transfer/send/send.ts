import { crc32 } from "node:zlib";
import { withCallbacks } from "../../io/callbacks.ts";
import { commandOf } from "../../io/running_command.ts";
import type { TransferResult } from "../../report/verdict.ts";
import type { Source } from "../../sources/entries.ts";
import { Supply } from "../../sources/supply.ts";
import { Tree } from "../../sources/walk.ts";
import { checkOptions, describeValue } from "../../streams/arguments.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { SEND_OPTIONS } from "../options.ts";
import { type Contents, UNCOUNTED } from "../session/packets.ts";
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
 * Sources that are not in an array are taken one by one: the next when a stream has been sent, or
 * less than 16 MiB of bytes is waiting. The receiver's output must then be a folder or a stream.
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
  sources: readonly Source[] | Iterable<Source> & object | AsyncIterable<Source>,
  options: SendOptions = {},
): Promise<TransferResult> {
  options = checkOptions(options, "{ compress: true }", SEND_OPTIONS);
  const isIterable = typeof sources === "object" && !ArrayBuffer.isView(sources) &&
    (Symbol.iterator in Object(sources) || Symbol.asyncIterator in Object(sources));
  if (!isIterable) {
    const given = describeValue(sources);
    throw new TypeError(
      `the sources must be a list such as ["a.txt"], or an iterable, not ${given}`,
    );
  }
  const list: readonly Source[] | undefined = Array.isArray(sources) ? sources : undefined;
  // Whether a pattern is a path depends on all of the sources.
  if (!list && options.exclude?.length) {
    throw new TypeError("exclude needs the sources in an array");
  }
  await using supply = list ? undefined : new Supply(sources);
  const treeOf = () => supply ? Tree.suppliedBy(supply) : Tree.of(list!, options.exclude);
  return await withCallbacks(
    options,
    SEND_OPTIONS,
    (options, callbacks) => sendJob(peer, treeOf, { ...options, callbacks }),
  ).finally(() => Promise.all(list?.map(release) ?? []));
}

function sendJob(
  peer: Duplex | Deno.Conn,
  treeOf: () => Tree | Promise<Tree>,
  options: SendOptions & Stop,
): Promise<TransferResult> {
  return runAttempts(peer, "sender", async (link, totals) => {
    const tree = await treeOf();
    const session = new Session(link, options, contentsOf(tree, options));
    const sender = new Sender(session, tree, options, totals);
    return { end: sender, pipeline: () => pipeline(sender, session, options) };
  }, options);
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

function contentsOf({ roots, supply }: Tree, { dryRun = false }: SendOptions): Contents {
  const label = crc32(roots.map(({ path }) => path).join("/"));
  return { roots: supply ? UNCOUNTED : roots.length, label, dryRun };
}

/** Waits until a command that was being read has gone. */
function release(source: Source): Promise<void> | undefined {
  const { stream } = Object(source);
  return stream instanceof ReadableStream && stream.locked ? commandOf(stream)?.stop() : undefined;
}
