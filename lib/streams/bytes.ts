/** Joins `parts` into one new array. */
export function concat(parts: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Stores a whole number up to 2^53 - 1 in `width` bytes, most significant first. */
export function putUint(target: Uint8Array, at: number, width: number, value: number): void {
  for (let index = at + width - 1; index >= at; index--) {
    target[index] = value % 256;
    value = Math.floor(value / 256);
  }
}

/** Reads `width` bytes, most significant first. Above 2^53 - 1 the result is not a safe integer. */
export function getUint(source: Uint8Array, at: number, width: number): number {
  let value = 0;
  for (let index = at; index < at + width; index++) value = value * 256 + source[index];
  return value;
}

/**
 * Gives the storage of `bytes`, which nothing else may use, back at once. The collector takes its
 * time over large arrays, and meanwhile each new one needs memory that is not yet warm.
 */
export function free(bytes: Uint8Array<ArrayBuffer>): void {
  bytes.buffer.transfer(0);
}
