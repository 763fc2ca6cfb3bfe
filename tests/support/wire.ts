// The protocol as bytes, for tests that play one end themselves or look at what passed.

import { NO_ID } from "../../lib/files/owners.ts";
import { PacketFormat } from "../../lib/framing/packet_format.ts";
import { PacketDecoderStream } from "../../lib/framing/packets.ts";
import { greeting, GREETING_BYTES } from "../../lib/net/greeting.ts";
import { formatOf, packetOf, signalIn } from "../../lib/transfer/session/packets.ts";
import { boundOf, MessageDecoderStream, writeMessage } from "../../lib/transfer/wire/batches.ts";
import { ExpandStream } from "../../lib/transfer/wire/compression.ts";
import { Cursor } from "../../lib/transfer/wire/fields.ts";
import { NOTHING } from "../../lib/transfer/wire/messages.ts";
import { receive } from "../../mod.ts";
import { collector, drain, join, streamOf, utf8 } from "./bytes.ts";
import { outcome } from "./transfer.ts";

export const FORMAT = new PacketFormat(formatOf());

const SIGNALS = ["hello", "error", "queued", "status", "part", "bye"];
/** The fields that a test need not give. */
const DEFAULTS = {
  error: { reason: "" },
  end: { vouched: false, digest: NOTHING },
  chunks: { sparse: false },
  ready: { resumable: true, vacant: false, changed: 0, home: NOTHING },
  have: { count: 1, fresh: false },
  want: { patch: false },
};

/** The bytes of a batch of `messages`. */
export function batchOf(...messages) {
  return join(messages.map((given) => {
    const message = { ...DEFAULTS[given.type], ...given };
    const to = new Cursor(new Uint8Array(boundOf(message)));
    writeMessage(to, message);
    return to.bytes.subarray(0, to.at);
  }));
}

/**
 * Returns a function that gives the next bytes of one direction, for a message, a packet's content,
 * or a `{ batch, compressed }`. Bytes pass as they are.
 */
export function speaker() {
  let position = 0;
  return (item) => {
    if (item instanceof Uint8Array) return item;
    if (SIGNALS.includes(item.type)) {
      return FORMAT.encode(packetOf({ ...DEFAULTS[item.type], ...item }));
    }
    const { batch: bytes = batchOf(item), compressed = false } = item;
    const part = { type: "part", position, compressed, last: true, bytes };
    position += bytes.length;
    return FORMAT.encode(packetOf(part));
  };
}

/** The contents of the packets of one direction. */
export async function signalsIn(bytes, { sealed = false } = {}) {
  const decoder = new PacketDecoderStream(formatOf(() => sealed));
  const packets = streamOf([bytes.subarray(GREETING_BYTES)]).pipeThrough(decoder);
  return (await drain(packets)).values.map(signalIn);
}

/** The messages of one direction, and then its `error` if it has one. `ready` is left out. */
export async function messagesIn(bytes, { withReady = false } = {}) {
  const [signals, batches, messages] = [await signalsIn(bytes), [], []];
  let parts = [];
  for (const { bytes, compressed, last } of signals.filter(({ type }) => type === "part")) {
    parts.push(bytes);
    if (last) [parts] = [[], batches.push({ bytes: join(parts), compressed })];
  }
  await ReadableStream.from(batches)
    .pipeThrough(new ExpandStream())
    .pipeThrough(new MessageDecoderStream())
    .pipeTo(new WritableStream({ write: (some) => void messages.push(...structuredClone(some)) }));
  return [
    ...messages.filter(({ type }) => withReady || type !== "ready"),
    ...signals.filter(({ type }) => type === "error"),
  ];
}

export function hello(roots = 1, fields) {
  const connection = { timeout: 60_000, piece: 512 * 1024, sealed: false, reconnects: false };
  const job = { roots, label: 0, job: NOTHING, arrived: 0 };
  return { type: "hello", ...connection, ...job, needs: [], ...fields };
}

export function entry(kind, path, fields) {
  const usual = { pushed: false, mode: 0o755, modified: 1e12, size: 0, target: "", body: NOTHING };
  return { type: "entry", kind, path, ...usual, owner: NO_ID, group: NO_ID, ...fields };
}

export const ending = (entries) => [{ type: "finish", entries }, { type: "bye" }];

/** How a sender brings a small file: when it is asked to, or unasked, as into a new folder. */
export const ROUTES = ["asked", "unasked"];

/**
 * The messages for `[path, content]` entries, from a sender that checks nothing and never listens.
 */
export function script(entries, route = "asked") {
  const messages = entries.flatMap(([path, content, fields], id) => {
    const bytes = typeof content === "string" ? utf8(content) : new Uint8Array(content?.size ?? 0);
    const target = typeof content === "object" ? content?.link ?? content?.hardlink : undefined;
    const kind = content === null
      ? "folder"
      : target === undefined
      ? "file"
      : Object.keys(content)[0];
    const size = bytes.length;
    const offer = entry(kind, path, { size, target: target ?? "", ...fields });
    if (route === "unasked") return [{ ...offer, pushed: true, body: bytes }];
    if (typeof content !== "string") return [offer];
    return [offer, { type: "data", id, offset: 0, bytes }, { type: "end", id, size }];
  });
  return [hello(entries.length), ...messages, ...ending(entries.length)];
}

/** Plays messages to a receiver, and returns its outcome with its `replies`. */
export async function play(messages, options) {
  const writable = collector();
  const readable = streamOf([join([greeting("sender"), ...messages.map(speaker())])]);
  const result = await outcome((options) => receive({ readable, writable }, options), options);
  return { ...result, replies: await messagesIn(writable.bytes()), bytes: writable.bytes() };
}
