/**
 * Says where a buffer may be used again. A fresh buffer for every chunk halves the speed of a
 * loopback copy, but a chunk that reaches a user's code must never change. So our own streams are
 * marked, and a buffer is reused only between marked ones.
 *
 * @module
 */

const fillers = new WeakSet<ReadableStream>();
const borrowers = new WeakSet<object>();

/** Marks a byte stream that answers BYOB reads in place, the one at its end included. */
export function markFiller<T extends ReadableStream>(stream: T): T {
  fillers.add(stream);
  return stream;
}

export function isFiller(stream: ReadableStream): boolean {
  return fillers.has(stream);
}

/** Gives the next chunk of a stream, or `null` at its end. Each is valid until the one after the next. */
export type Lend = () => Promise<Uint8Array | null>;

const lenders = new WeakMap<ReadableStream, Lend>();

/** Marks a stream that has its bytes in buffers already, so that filling another would be a copy. */
export function markLender<T extends ReadableStream>(stream: T, lend: Lend): T {
  lenders.set(stream, lend);
  return stream;
}

export function lenderOf(stream: ReadableStream): Lend | undefined {
  return lenders.get(stream);
}

/**
 * Marks a sink that has finished with a chunk when its write resolves, or a transform that passes
 * on exactly the bytes that it gets and keeps none of them.
 */
export function markBorrower<T extends object>(stream: T): T {
  borrowers.add(stream);
  return stream;
}

export function isBorrower(stream: object): boolean {
  return borrowers.has(stream);
}

const sealed = new WeakSet<ReadableStream>();

/** Marks a stream whose every byte has passed an authentication tag, and needs no other check. */
export function markSealed<T extends ReadableStream>(stream: T): T {
  sealed.add(stream);
  return stream;
}

export function isSealed(stream: ReadableStream): boolean {
  return sealed.has(stream);
}
