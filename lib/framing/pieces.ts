/**
 * Decoders that pass a frame on in pieces as it arrives, so that its size does not matter.
 *
 * @module
 */

import { TruncatedError } from "../errors.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";
import type { Decoder } from "./driver.ts";
import type { LengthLayout } from "./length_layout.ts";
import type { TailPolicy } from "./tail.ts";

/** Part of a frame. Every frame has at least one piece; any piece may be empty. */
export interface Piece {
  /** Where the frame starts in the stream, header included. */
  offset: number;
  /** The length of the whole frame, where the format tells it in advance. */
  length?: number;
  bytes: Uint8Array<ArrayBuffer>;
  last: boolean;
}

/** A tail cannot be dropped, as its earlier pieces have been passed on. */
type PieceTail = Exclude<TailPolicy, "drop">;

const NOTHING = new Uint8Array();

/** `begin` consumes a frame's header and returns its length, or returns `undefined` to wait. */
function countedPieces(
  begin: (input: DecoderInput) => number | undefined,
  tail: PieceTail,
): Decoder<Piece> {
  let offset = 0;
  let length = 0;
  let left = 0;
  return {
    decode(input) {
      if (left === 0) {
        offset = input.offset;
        const announced = begin(input);
        if (announced === undefined) return;
        left = length = announced;
      } else if (input.length === 0) return;
      const bytes = input.take(Math.min(left, input.length));
      left -= bytes.length;
      return { offset, length, bytes, last: left === 0 };
    },
    end() {
      if (left === 0) return;
      const shortfall = { expected: length, received: length - left };
      left = 0;
      return unfinished(offset, tail, shortfall);
    },
  };
}

export function lengthPrefixPieces(layout: LengthLayout): Decoder<Piece> {
  return countedPieces((input) => {
    const size = layout.measure(input);
    if (size === 0 || !input.has(layout.strip)) return;
    input.skip(layout.strip);
    return size - layout.strip;
  }, "error");
}

export function fixedSizePieces(size: number, tail: PieceTail): Decoder<Piece> {
  return countedPieces((input) => input.length > 0 ? size : undefined, tail);
}

export function delimitedPieces(delimiter: Uint8Array, tail: PieceTail): Decoder<Piece> {
  let offset = 0;
  return {
    decode(input) {
      const index = input.indexOf(delimiter);
      if (index < 0) {
        // The last few bytes may be the start of a delimiter.
        const certain = input.length - delimiter.length + 1;
        return certain > 0 ? { offset, bytes: input.take(certain), last: false } : undefined;
      }
      const piece = { offset, bytes: input.take(index), last: true };
      input.skip(delimiter.length);
      offset = input.offset;
      return piece;
    },
    end(input) {
      if (input.length > 0) return { offset, bytes: input.take(input.length), last: false };
      if (input.offset === offset) return;
      const start = offset;
      offset = input.offset;
      return unfinished(start, tail, { received: offset - start });
    },
  };
}

function unfinished(
  offset: number,
  tail: PieceTail,
  shortfall: { expected?: number; received: number },
): Piece {
  if (tail === "error") throw new TruncatedError(`the frame at offset ${offset}`, shortfall);
  return { offset, bytes: NOTHING, last: true };
}
