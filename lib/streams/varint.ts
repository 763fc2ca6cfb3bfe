import { CorruptError } from "../errors.ts";

/** Ten groups of seven bits hold 64 bits. */
export const MAX_VARINT_BYTES = 10;

/** Bytes that can be looked at without being consumed. */
interface Lookahead {
  readonly offset: number;
  has(count: number): boolean;
  uint(index: number, width: number): number;
}

/** Unsigned LEB128, as in Protocol Buffers: seven bits a byte, least significant first. */
export function encodeVarint(value: number): Uint8Array {
  const bytes: number[] = [];
  for (; value >= 128; value = Math.floor(value / 128)) bytes.push(128 + value % 128);
  bytes.push(value);
  return new Uint8Array(bytes);
}

/** The width of the varint at `index`, or 0 if it has not all arrived. */
export function varintWidth(input: Lookahead, index: number): number {
  for (let width = 1; width <= MAX_VARINT_BYTES; width++) {
    if (!input.has(index + width)) return 0;
    if (input.uint(index + width - 1, 1) < 128) return width;
  }
  throw overlongVarint(input.offset + index);
}

export function overlongVarint(offset: number): CorruptError {
  return new CorruptError(`the varint at offset ${offset} is over ${MAX_VARINT_BYTES} bytes long`);
}

/** The value of a whole varint. Above 2^53 - 1 the result is not a safe integer. */
export function varintValue(input: Lookahead, index: number, width: number): number {
  let value = 0;
  while (width-- > 0) value = value * 128 + (input.uint(index + width, 1) & 127);
  return value;
}
