import assert from "node:assert/strict";
import fc from "npm:fast-check@^4.3.0";
import { MAX_DEPTH, MAX_PATH_BYTES } from "../../../lib/files/names.ts";
import { signalIn } from "../../../lib/transfer/session/packets.ts";
import {
  MAX_BATCH_BYTES,
  MessageDecoderStream,
  MessageEncoderStream,
  SLACK_BYTES,
} from "../../../lib/transfer/wire/batches.ts";
import { SluiceError } from "../../../mod.ts";
import { join, noise, utf8 } from "../../support/bytes.ts";
import { batchOf, entry } from "../../support/wire.ts";

const SEEDED = { seed: 2, numRuns: Number(Deno.env.get("DECODER_RUNS") ?? 3000) };
const digest = noise(32);

/** One of each, with every field set. */
const SAMPLES = [
  entry("link", "é/l", {
    pushed: true,
    mode: 0o7777,
    modified: -1500,
    size: 2 ** 53 - 1,
    target: "t",
    owner: 2 ** 32 - 2,
    group: 7,
  }),
  entry("file", "f", { size: 3, body: digest }),
  { type: "omit", path: "a/b", reason: "why" },
  { type: "total", bytes: 2 ** 40 },
  { type: "digests", id: 1, digests: [digest, digest] },
  {
    type: "chunks",
    id: 2,
    last: true,
    sparse: true,
    chunks: [{ offset: 1, length: 2, crc: 3, digest }],
  },
  { type: "data", id: 3, offset: 2 ** 32, bytes: utf8("data") },
  { type: "zeros", id: 4, offset: 5, length: 6, hole: true },
  { type: "end", id: 5, size: 6, vouched: true, digest },
  { type: "abandon", id: 6, reason: "why" },
  { type: "revise", id: 7, size: 8, modified: 2 ** 42 },
  { type: "unfinished", path: "log", size: 9, grew: true, allowed: true },
  { type: "finish", entries: 10 },
  { type: "unkept", hardLinks: true, specialBits: true, owners: true },
  {
    type: "ready",
    resumable: true,
    vacant: true,
    changed: 11,
    home: digest,
    quick: true,
    archive: true,
    dryRun: true,
  },
  { type: "have", id: 12, count: 13, fresh: true, unread: true },
  { type: "decline", id: 14 },
  { type: "want", id: 15, patch: true, ranges: [[1, 2], [2 ** 33, 2 ** 34]] },
  { type: "check", id: 16, length: 17 },
  { type: "outline", id: 18, grain: 19, every: 20 },
  { type: "skipped", kind: "obstacle", path: "p", reason: "why" },
  { type: "renamed", path: "p", storedAs: "p (2)" },
  { type: "displaced", path: "p", keptAs: "q" },
  { type: "done", files: 21, bytes: 22, skipped: 23, present: 20, unflushed: true },
  { type: "planned", kind: "hardlink", status: "replaced", size: 24, path: "p", storedAs: "q" },
  { type: "inexact", path: "p", reason: "why" },
];

/** Calls `use` with each list of messages that the decoder gives for `batches`. */
function decode(batches, use) {
  return ReadableStream.from(batches.map((bytes) => ({ bytes, compressed: false })))
    .pipeThrough(new MessageDecoderStream())
    .pipeTo(new WritableStream({ write: (messages) => void use(messages) }));
}

async function decoded(...batches) {
  const all = [];
  await decode(batches, (messages) => all.push(...messages));
  return all;
}

Deno.test("every message comes out as it went in, in batches of about a piece", async () => {
  const [room, batches] = [new Uint8Array(2000), []];
  const messages = Array(20).fill(SAMPLES).flat();
  await ReadableStream.from([{ messages, more: false }])
    .pipeThrough(new MessageEncoderStream({ piece: 1000, room: () => room }))
    .pipeTo(new WritableStream({ write: (batch) => void batches.push(structuredClone(batch)) }));
  assert.deepEqual(await decoded(...batches.map(({ bytes }) => bytes)), messages);
  assert.ok(batches.every(({ bytes }) => bytes.length <= 1000 + SLACK_BYTES));
  assert.equal(batches.findIndex(({ more }) => !more), batches.length - 1);
});

Deno.test("a later version may add fields to any message, and optional messages", async () => {
  for (const message of SAMPLES) {
    const longer = join([batchOf(message), utf8("owner")]);
    new DataView(longer.buffer).setUint32(1, longer.length - 5);
    assert.deepEqual(await decoded(join([longer, Uint8Array.of(200, 0, 0, 0, 1, 7)])), [message]);
  }
  await assert.rejects(decoded(Uint8Array.of(100, 0, 0, 0, 0)), /unknown type 100/);
});

Deno.test("a message that lacks its last bytes never borrows those of the next", async () => {
  for (const message of SAMPLES) {
    const shorter = batchOf(message).slice(0, -1);
    await assert.rejects(decoded(shorter), /ends too early/);
    new DataView(shorter.buffer).setUint32(1, shorter.length - 5);
    await assert.rejects(decoded(join([shorter, batchOf(message)])), /ends too early/);
  }
});

Deno.test("a field beyond its limit is refused", async () => {
  for (
    const message of [
      entry("file", "f", { mode: 0o10000 }),
      entry("file", "f", { size: 2 ** 53 }),
      entry("file", "f", { body: new Uint8Array(2 ** 19 + 1) }),
      { type: "data", id: 0, offset: 0, bytes: new Uint8Array(2 ** 21 + 1) },
      { type: "decline", id: 10_000_001 },
      { type: "have", id: 0, count: 4097 },
      { type: "zeros", id: 0, offset: 0, length: 2 ** 26 + 1, hole: false },
      { type: "end", id: 0, size: 0, digest: noise(31) },
      { type: "digests", id: 0, digests: Array(1025).fill(digest) },
      { type: "want", id: 0, ranges: Array(32_001).fill([0, 1]) },
    ]
  ) await assert.rejects(decoded(batchOf(message)), { reason: "VIOLATION" }, message.type);
});

/** About the memory that a decoded value takes of its own. A view of the batch takes none. */
function weightOf(value) {
  if (typeof value === "string") return value.length;
  if (typeof value !== "object" || value instanceof Uint8Array) return 1;
  return Object.values(value).reduce((sum, part) => sum + weightOf(part), 1);
}

/** Random bytes seldom get past the first field, so most inputs are real messages with damage. */
const anyBytes = fc.oneof(
  fc.uint8Array({ maxLength: 200, size: "max" }),
  fc.tuple(
    fc.array(fc.constantFrom(...SAMPLES), { minLength: 1 }),
    fc.array(fc.tuple(fc.nat(), fc.oneof(fc.constantFrom(0, 1, 127, 255), fc.nat(255))), {
      maxLength: 4,
    }),
  ).map(([messages, changes]) => {
    const bytes = batchOf(...messages);
    for (const [at, value] of changes) bytes[at % bytes.length] = value;
    return bytes;
  }),
);

const isTyped = (error) => error instanceof SluiceError && /^(CORRUPT|LIMIT)$/.test(error.code);

Deno.test("any bytes give messages or a typed error, and take memory only as they are long", async () => {
  const outcomes = { messages: 0, error: 0 };
  const property = fc.asyncProperty(anyBytes, async (bytes) => {
    let weight = 0;
    const check = (message) => {
      weight += weightOf(message);
      const { path = "" } = message;
      assert.ok(path.length <= MAX_PATH_BYTES + 1024 && path.split("/").length <= MAX_DEPTH);
      for (const value of Object.values(message)) {
        assert.ok(
          !(value instanceof Uint8Array) || value.length === 0 || value.buffer === bytes.buffer,
        );
      }
    };
    await decode([bytes], (messages) => messages.forEach(check)).then(
      () => outcomes.messages++,
      (error) => (assert.ok(isTyped(error), error), outcomes.error++),
    );
    assert.ok(weight <= 2 * bytes.length);
  });
  await fc.assert(property, SEEDED);
  assert.ok(
    Math.min(outcomes.messages, outcomes.error) > SEEDED.numRuns / 10,
    JSON.stringify(outcomes),
  );
});

Deno.test("any payload gives the content of a packet or a typed error", () => {
  const payloads = fc.array(fc.constantFrom(0, 0, 0, 0, 1, 16, 255), {
    maxLength: 60,
    size: "max",
  });
  const property = fc.property(
    fc.constantFrom(0, 3, 9, 10, 11, 12, 13, 200),
    payloads,
    (type, payload) => {
      try {
        assert.equal(
          signalIn({ type, payload: Uint8Array.from(payload) }) === undefined,
          type === 200,
        );
      } catch (error) {
        assert.ok(isTyped(error), error);
      }
    },
  );
  fc.assert(property, SEEDED);
});

Deno.test("the longest batch of the shortest messages is decoded a few at a time", async () => {
  const one = batchOf({ type: "decline", id: 0 });
  const count = Math.floor(MAX_BATCH_BYTES / one.length);
  const bytes = Uint8Array.from({ length: count * one.length }, (_, at) => one[at % one.length]);
  const lengths = [];
  await decode([bytes], ({ length }) => lengths.push(length));
  assert.deepEqual([lengths.reduce((a, b) => a + b), Math.max(...lengths)], [count, 1024]);
});
