import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";

export const utf8 = (text) => new TextEncoder().encode(text);
export const text = (bytes) => new TextDecoder().decode(bytes);
export const hex = (digits) => Uint8Array.fromHex(digits.replaceAll(" ", ""));
export const join = (chunks) => new Uint8Array(Buffer.concat(chunks));
export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** The longest noise made so far from the default seed. Any shorter one is its start. */
let longestNoise = new Uint8Array();

/** Bytes that look random, and are the same for the same seed. */
export function noise(length, seed = 0) {
  if (length === 0) return new Uint8Array();
  if (seed === 0 && length <= longestNoise.length) return longestNoise.slice(0, length);
  const hash = createHash("shake128", { outputLength: length });
  const bytes = hash.update(`${seed}`).digest();
  if (seed === 0) longestNoise = new Uint8Array(bytes.buffer, bytes.byteOffset, length);
  return new Uint8Array(bytes);
}

/** A seeded source of whole numbers below a bound. */
export function dice(seed) {
  let rolls = 0;
  return (bound) => new DataView(noise(4, `${seed}:${rolls++}`).buffer).getUint32(0) % bound;
}

/** Yields `chunks` only on demand, then ends or fails. Notes a cancel in `cancelled`. */
export function streamOf(chunks, error) {
  const iterator = chunks[Symbol.iterator]();
  const cancelled = Promise.withResolvers();
  const stream = new ReadableStream({
    pull(controller) {
      const { done, value } = iterator.next();
      if (!done) controller.enqueue(typeof value === "string" ? utf8(value) : value);
      else if (error) controller.error(error);
      else controller.close();
    },
    cancel: cancelled.resolve,
  }, { highWaterMark: 0 });
  return Object.assign(stream, { cancelled: cancelled.promise });
}

export function* forever(chunk) {
  while (true) yield chunk;
}

export function* inChunks(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** A stream that is fed by hand, with `feed` and `end`. */
export function manual() {
  let controller;
  const cancelled = Promise.withResolvers();
  const stream = new ReadableStream({
    start: (given) => controller = given,
    cancel: cancelled.resolve,
  });
  return Object.assign(stream, {
    feed: (chunk) => controller.enqueue(typeof chunk === "string" ? utf8(chunk) : chunk),
    end: () => controller.close(),
    cancelled: cancelled.promise,
  });
}

/** Lets everything run that is ready to. */
export const settle = () => new Promise((resolve) => setImmediate(resolve));

/** Reads to the end or the error. A slow reader lets the stream run ahead as far as it will. */
export async function drain(stream, { slow = false } = {}) {
  const values = [];
  try {
    if (slow) await settle();
    for await (const value of stream) {
      values.push(value);
      if (slow) await settle();
    }
    return { values };
  } catch (error) {
    return { values, error };
  }
}

export const readAll = async (stream) => join(await Array.fromAsync(stream));

/** A destination that keeps its chunks, and notes how it ended. */
export function collector() {
  const chunks = [];
  const stream = new WritableStream({
    write: (chunk) => void chunks.push(chunk),
    close: () => void (stream.ending = "closed"),
    abort: () => void (stream.ending = "aborted"),
  });
  return Object.assign(stream, { chunks, bytes: () => join(chunks) });
}
