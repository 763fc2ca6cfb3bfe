/**
 * The body of a request from the page: a head in JSON, and then the bytes of its pieces.
 * `docs/protocol.md` has the format. None of it is used until all its checksums are right.
 *
 * @module
 */

import { crc32 } from "node:zlib";
import { BLOCK_BYTES, type Range } from "../files/blocks.ts";
import { digestOf } from "../files/digests.ts";
import type { Announced, Sum } from "./manifest.ts";
import { copy } from "../io/copy.ts";
import { writableTo } from "../streams/byte_streams.ts";
import { free } from "../streams/bytes.ts";
import { DEFAULT_TIMEOUT_MS } from "../streams/waiting.ts";
import { Rejection } from "./answers.ts";
import type { WebOptions } from "./gate.ts";

/** What the page and the handler must agree on, in bytes. */
export const SIZES = {
  /** What one checksum covers. */
  unit: 64 * 1024,
  /** What one digest covers. */
  block: BLOCK_BYTES,
  /** What the page aims at for a request. Its last piece may take it up to a unit further. */
  pack: 8 * 1024 * 1024,
};
const MAX_PACK_BYTES = SIZES.pack + 1024 * 1024;
const MAX_SAMPLES = 2;
const DIGEST = /^[\da-f]{64}$/;

export interface Listed extends Announced {
  readonly kind: "file" | "folder";
  /** Milliseconds since 1970, or 0. */
  readonly modified: number;
  /** The page has sent another file of this name, in a batch that has been given up here. */
  readonly namesake?: boolean;
}

export interface Pack {
  /** How many entries the batch has by now, and their size. */
  count: number;
  total: number;
  /** Some of them, from the index `from` on. */
  list: Listed[];
  from: number;
  /** How many outcomes the page has heard. */
  heard: number;
  pieces: Piece[];
  /** Gives back the memory of its bytes, which would otherwise pile up until the next collection. */
  free(): void;
}

/** The bytes of an entry from `offset` on, or the digests of its blocks, or why it is given up. */
export class Piece {
  readonly index: number;
  readonly bytes: Uint8Array;
  readonly sums: Sum[];
  readonly trouble: "changed" | "unreadable" | undefined;
  readonly #offset: number;
  readonly #digests: Uint8Array[];

  /** `rest` is the body from this piece's bytes on. */
  constructor({ index, offset, length, sums, digests, trouble }: Fields, rest: Uint8Array) {
    const size = whole(length ?? 0);
    [this.index, this.#offset] = [whole(index), whole(offset ?? 0)];
    this.bytes = rest.subarray(0, digests === undefined ? size : 0);
    this.trouble = trouble === undefined || trouble === "changed" ? trouble : "unreadable";
    this.#digests = listOf(digests ?? []).map((hex) => {
      if (typeof hex !== "string" || !DIGEST.test(hex)) throw malformed();
      return Uint8Array.fromHex(hex);
    });
    const crcs = listOf(sums ?? []);
    if (crcs.length !== Math.ceil(size / SIZES.unit)) throw malformed();
    this.sums = crcs.map((crc, n) => {
      const [start, end] = [n * SIZES.unit, Math.min(size, (n + 1) * SIZES.unit)];
      const isRight = () => end <= rest.length && crc32(rest.subarray(start, end)) === crc;
      if (digests === undefined && !isRight()) throw new Damaged();
      return [this.#offset + start, end - start, whole(crc)];
    });
  }

  /** The bytes that it has from the start of a range on, if any. */
  bytesOf([start, end]: Readonly<Range>): Uint8Array | undefined {
    const [from, to] = [start - this.#offset, end - this.#offset];
    return from >= 0 && from < this.bytes.length ? this.bytes.subarray(from, to) : undefined;
  }

  /** The digest of a block, if it has either that or the whole block. */
  digestOf([start, end]: Range): Uint8Array | undefined {
    const block = this.bytesOf([start, end]);
    if (block?.length === end - start) return digestOf(block);
    return this.#digests[(start - this.#offset) / BLOCK_BYTES];
  }
}

/** A request is not what the page has sent. It may do better with another try. */
export class Damaged extends Error {
  override message = "a request has the wrong checksum";
}

type Fields = Record<string, unknown>;

/** What the URL says of the body: its `length`, and the length and CRC-32 of its head. */
export interface Label {
  length: number;
  head: number;
  sum: number;
}

/** Reads a pack. `onBytes` is called as they come. */
export async function readPack(
  body: ReadableStream<Uint8Array>,
  { length, head, sum }: Label,
  { signal, idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond }: WebOptions,
  onBytes: () => void,
): Promise<Pack> {
  if (length > MAX_PACK_BYTES) throw new Rejection(413, "the request is too large");
  const bytes = new Uint8Array(length);
  let filled = 0;
  const write = (chunk: Uint8Array) => {
    if (filled + chunk.length <= length) bytes.set(chunk, filled);
    if ((filled += chunk.length) > MAX_PACK_BYTES) throw new Damaged();
    onBytes();
    return chunk.length;
  };
  await copy(body, writableTo({ write }), { signal, idleTimeout, bytesPerSecond });
  if (filled !== length || crc32(bytes.subarray(0, head)) !== sum) throw new Damaged();
  const fields = fieldsOf(parse(bytes.subarray(0, head)));
  let rest = bytes.subarray(head);
  return {
    count: whole(fields.count),
    total: whole(fields.total),
    list: listOf(fields.list).map(listed),
    from: whole(fields.from),
    heard: whole(fields.heard),
    pieces: listOf(fields.pieces).map((described) => {
      const piece = new Piece(fieldsOf(described), rest);
      rest = rest.subarray(piece.bytes.length);
      return piece;
    }),
    free: () => free(bytes),
  };
}

function listed(described: unknown): Listed {
  const { path, size, modified = 0, sample = [], namesake } = fieldsOf(described);
  if (typeof path !== "string" || listOf(sample).length > MAX_SAMPLES) throw malformed();
  const sums = listOf(sample).map((sum): Sum => {
    const [offset, length, crc] = listOf(sum);
    if (whole(length) > SIZES.unit) throw malformed();
    return [whole(offset), whole(length), whole(crc)];
  });
  if (size === undefined) return { kind: "folder", path, size, modified: 0, sample: [] };
  const file = { size: whole(size), modified: whole(modified), namesake: namesake === true };
  return { kind: "file", path, sample: sums, ...file };
}

function parse(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    throw malformed();
  }
}

function fieldsOf(value: unknown): Fields {
  if (value instanceof Object) return value as Fields;
  throw malformed();
}

function listOf(value: unknown): unknown[] {
  if (Array.isArray(value)) return value;
  throw malformed();
}

function whole(value: unknown): number {
  if (typeof value === "number" && Number.isSafeInteger(value) && value >= 0) return value;
  throw malformed();
}

function malformed(): Rejection {
  return new Rejection(400, "the request is not one that the page makes");
}
