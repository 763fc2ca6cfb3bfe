import { CorruptError } from "../errors.ts";
import type { DecoderInput } from "./byte_buffer.ts";

/** Ten groups of seven bits hold 64 bits. */
const MAX_WIDTH = 10;

/** Unsigned LEB128, as in Protocol Buffers: seven bits a byte, least significant first. */
export function encodeVarint(value: number): Uint8Array {
  const bytes: number[] = [];
  for (; value >= 128; value = Math.floor(value / 128)) bytes.push(128 + value % 128);
  bytes.push(value);
  return new Uint8Array(bytes);
}

/** The width of the varint at `index`, or 0 if it has not all arrived. */
export function varintWidth(input: DecoderInput, index: number): number {
  for (let width = 1; width <= MAX_WIDTH; width++) {
    if (!input.has(index + width)) return 0;
    if (input.uint(index + width - 1, 1) < 128) return width;
  }
  throw new CorruptError(`the varint at offset ${input.offset + index} is over 10 bytes long`);
}

/** The value of a whole varint. Above 2^53 - 1 the result is not a safe integer. */
export function varintValue(input: DecoderInput, index: number, width: number): number {
  let value = 0;
  while (width-- > 0) value = value * 128 + (input.uint(index + width, 1) & 127);
  return value;
}
