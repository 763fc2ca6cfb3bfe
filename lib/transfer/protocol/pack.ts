/**
 * Many offers in one message. Each file in a pack comes with its bytes if the pack is `filled`, and
 * otherwise with their digest. No I/O.
 *
 * ```text
 * | kind u8 | mode u16 | milliseconds i64 | size u32 | path text | body length u32 | body |
 * ```
 *
 * @module
 */

import { violation } from "../../errors.ts";
import { BLOCK_BYTES, DIGEST_BYTES } from "../../files/blocks.ts";
import { MAX_PATH_BYTES } from "../../files/names.ts";
import { viewOf } from "../../streams/bytes.ts";
import { Kind, textOf } from "./messages.ts";

export interface Packed {
  kind: number;
  mode: number;
  /** Milliseconds since 1970. */
  modified: number;
  size: number;
  path: string;
  /** A file's bytes or digest, or a link's target. */
  body: Uint8Array;
}

const HEAD_BYTES = 1 + 2 + 8 + 4 + 2;
/** The most that an entry takes besides its body. */
export const ENTRY_OVERHEAD: number = HEAD_BYTES + MAX_PATH_BYTES + 4;

const encoder = new TextEncoder();

export class PackWriter {
  length = 0;
  readonly #bytes = new Uint8Array(BLOCK_BYTES + 1);
  readonly #view = viewOf(this.#bytes);
  /** Where the body of the entry that has begun goes. */
  #body = 0;

  /** Begins an entry, and returns the room for its body. It counts only once it has been ended. */
  begin({ kind, mode, modified, size, path }: Omit<Packed, "body">): Uint8Array {
    const view = this.#view;
    const at = this.length;
    view.setUint8(at, kind);
    view.setUint16(at + 1, mode);
    view.setInt32(at + 3, Math.floor(modified / 2 ** 32));
    view.setUint32(at + 7, modified >>> 0);
    view.setUint32(at + 11, size);
    const { written } = encoder.encodeInto(path, this.#bytes.subarray(at + HEAD_BYTES));
    view.setUint16(at + 15, written);
    this.#body = at + HEAD_BYTES + written + 4;
    return this.#bytes.subarray(this.#body);
  }

  end(bodyLength: number): void {
    this.#view.setUint32(this.#body - 4, bodyLength);
    this.length = this.#body + bodyLength;
  }

  /** The entries so far, which are valid until the next begins. */
  take(): Uint8Array {
    const entries = this.#bytes.subarray(0, this.length);
    this.length = 0;
    return entries;
  }
}

/** Throws before any entry has had an effect, if the pack is malformed. */
export function readPack(bytes: Uint8Array, { filled }: { filled: boolean }): Packed[] {
  const view = viewOf(bytes);
  const entries: Packed[] = [];
  const within = (end: number) => {
    if (end > bytes.length) throw violation("a pack that ends inside an entry");
    return end;
  };
  for (let at = 0; at < bytes.length;) {
    const pathEnd = within(within(at + HEAD_BYTES) + view.getUint16(at + 15) + 4) - 4;
    const end = within(pathEnd + 4 + view.getUint32(pathEnd));
    const entry = {
      kind: view.getUint8(at),
      mode: view.getUint16(at + 1),
      modified: view.getInt32(at + 3) * 2 ** 32 + view.getUint32(at + 7),
      size: view.getUint32(at + 11),
      path: textOf(bytes.subarray(at + HEAD_BYTES, pathEnd)),
      body: bytes.subarray(pathEnd + 4, end),
    };
    const fits = entry.size <= BLOCK_BYTES &&
      entry.body.length === (filled ? entry.size : DIGEST_BYTES);
    if (entry.kind === Kind.file ? !fits : entry.kind !== Kind.folder && entry.kind !== Kind.link) {
      throw violation("an entry that cannot be in a pack");
    }
    entries.push(entry);
    at = end;
  }
  return entries;
}
