import { PacketDecoder } from "../../framing/packets.ts";
import { Connection } from "../../net/connection.ts";
import { GREETING_BYTES, greetingDue, roleIn } from "../../net/greeting.ts";
import type { Peer } from "../../peers/peer.ts";
import { checkOptions } from "../../streams/arguments.ts";
import { ByteBuffer } from "../../streams/byte_buffer.ts";
import { type Duplex, startOf } from "../../streams/byte_streams.ts";
import { concat } from "../../streams/bytes.ts";
import { abortable, DEFAULT_TIMEOUT_MS, ignore, sleep } from "../../streams/waiting.ts";
import { heartbeatInterval, toldTimeout } from "./liveness.ts";
import { ALL_FEATURES, Feature, type MessageOf, readMessage } from "./messages.ts";
import { encodePacket, FORMAT } from "./wire.ts";

/** The features that this end has over `peer`. Once a hello has named them, they stand. */
export function featuresFor(peer: Duplex, { keepsJobs = false } = {}): number {
  const connection = Connection.of(peer);
  const sealed = connection.authenticates(peer.readable);
  const lacking = (sealed ? 0 : Feature.sealed) | (keepsJobs ? 0 : Feature.jobs);
  return connection.heldWith ?? ALL_FEATURES & ~lacking;
}

/** A receiver offers only what the sender has offered, so that its hello holds nothing new to it. */
export function receiverHello(
  ours: number,
  theirs: MessageOf<"hello">,
  timeout: number,
): MessageOf<"hello"> {
  const features = ours & (theirs.features | Feature.zstd);
  return { type: "hello", features, timeout: toldTimeout(timeout), roots: 0, job: undefined };
}

/** Far more than the greeting and the hello of any version. */
const MAX_OPENING_BYTES = 1024;

/**
 * Tells a sender that it is waiting for its turn, and keeps it from giving up, until `signal`
 * aborts. It is made for the `whileWaiting` of {@link listen}, and leaves a raw client alone. If
 * {@link receive} will get an `idleTimeout`, give the same one here.
 *
 * @example
 * ```ts
 * import { connect, holdSender, listen, receive, send } from "@sluice/sluice";
 *
 * await using listener = await listen({ port: 0, maxPeers: 1, whileWaiting: holdSender });
 * await using first = await connect({ port: listener.port });
 * await using busy = await listener.accept();
 *
 * const note = { name: "note", stream: new Blob(["patient"]).stream() };
 * const onWaiting = () => Promise.all([first.close(), busy.close()]);
 * const sending = send(await connect({ port: listener.port }), [note], { onWaiting });
 * await receive(await listener.accept(), { output: new WritableStream() });
 * await sending;
 * ```
 */
export async function holdSender(
  peer: Peer,
  signal: AbortSignal,
  options: { idleTimeout?: number } = {},
): Promise<void> {
  options = checkOptions(options, "{ idleTimeout: 60_000 }", { idleTimeout: "number" });
  const { idleTimeout = DEFAULT_TIMEOUT_MS } = options;
  const { readable, writable } = peer;
  const decisive = (bytes: Uint8Array) =>
    bytes.length >= MAX_OPENING_BYTES || helloIn(bytes) !== undefined;
  const start = peer.isSluice().then((sluice) => sluice ? startOf(readable, decisive) : undefined);
  const theirs = await abortable(start, signal).then((seen) => seen && helloIn(seen.bytes), ignore);
  // Whatever is wrong with it is for `receive` to find and report.
  if (!theirs || signal.aborted) return;

  const ours = receiverHello(featuresFor(peer), theirs, idleTimeout);
  const number = ours.features & Feature.numbered ? 0 : undefined;
  const type = ours.features & Feature.control ? "queued" : "heartbeat";
  const sign = encodePacket({ type }, number);
  const writer = writable.getWriter();
  const connection = Connection.of(peer);
  connection.heldWith = ours.features;
  try {
    await writer.write(concat([greetingDue(connection, "receiver"), encodePacket(ours)]));
    while (!signal.aborted) {
      await writer.write(sign);
      await sleep(heartbeatInterval(theirs.timeout), signal).catch(ignore);
    }
  } finally {
    writer.releaseLock();
  }
}

/** The hello behind a sender's greeting, `null` if something else is there, or `undefined` to wait. */
function helloIn(start: Uint8Array): MessageOf<"hello"> | null | undefined {
  if (start.length < GREETING_BYTES) return;
  if (roleIn(start) !== "sender") return null;
  const input = new ByteBuffer();
  input.push(start.subarray(GREETING_BYTES));
  try {
    const packet = new PacketDecoder(FORMAT).decode(input);
    const message = packet && readMessage(packet);
    return packet && (message?.type === "hello" ? message : null);
  } catch {
    return null;
  }
}
