import type { Hash } from "node:crypto";
import { CorruptError } from "../errors.ts";
import { checkBytes, checkOptions, describeValue, unshared } from "../streams/arguments.ts";
import { addFastPaths } from "../streams/fast_paths.ts";
import { shareTurn } from "../streams/turns.ts";
import { lazily } from "../streams/waiting.ts";
import { readFully } from "./files.ts";

/** It adds tens of milliseconds to start-up. */
const loadCrypto = lazily(() => import("node:crypto"));

export async function newSha256(): Promise<Hash> {
  return (await loadCrypto()).createHash("sha256");
}

/** Whether a digest is to be reported, or checked. */
export function isHashed(options: { sha256?: boolean; expectedSha256?: string }): boolean {
  return options.sha256 === true || options.expectedSha256 !== undefined;
}

/** Throws unless `actual` is the `expected` digest, or none is expected. */
export function checkSha256(actual: string, expected: string | undefined): void {
  if (expected === undefined || expected.toLowerCase() === actual) return;
  throw new CorruptError(`the SHA-256 is ${actual}, not the expected ${expected}`);
}

/** Options for {@link Sha256Stream}. */
export interface Sha256Options {
  /** Any other digest than this, in hex, is a `CorruptError` in place of the stream's end. */
  expected?: string;
}

/**
 * Passes bytes through and hashes them. A mismatch fails the stream before it closes, so a
 * `WholeFile` behind it never gets its name.
 *
 * @example
 * ```ts
 * import { copy, Sha256Stream } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const hash = new Sha256Stream();
 * await copy(new Blob(["abc"]).stream(), new WritableStream(), { transforms: [hash] });
 * assert.match(hash.digest!, /^ba7816bf/);
 * ```
 */
export class Sha256Stream extends TransformStream<Uint8Array, Uint8Array<ArrayBuffer>> {
  /** In hex, once the stream has ended. */
  digest: string | undefined;

  /** By default, any digest will do. */
  constructor(options?: Sha256Options) {
    const { expected } = checkOptions(options, '{ expected: "e3b0..." }', { expected: "string" });
    if (expected !== undefined && !/^[\da-f]{64}$/i.test(expected)) {
      throw new RangeError(`expected must be 64 hex digits, not ${describeValue(expected)}`);
    }
    let hash: Hash;
    super({
      start: async () => void (hash = await newSha256()),
      transform(chunk, controller) {
        hash.update(checkBytes(chunk));
        controller.enqueue(unshared(chunk));
      },
      flush: () => checkSha256(this.digest = hash.digest("hex"), expected),
    });
    addFastPaths(this, { borrows: true });
  }
}

/** The digest of the first `length` bytes of a regular file, in hex. Moves the file's position. */
export async function sha256Of(
  file: Deno.FsFile,
  signal?: AbortSignal,
  length = Infinity,
): Promise<string> {
  const hash = await newSha256();
  const buffer = new Uint8Array(Math.min(file.statSync().size + 1, 1024 * 1024));
  file.seekSync(0, Deno.SeekMode.Start);
  for (
    let count: number;
    length > 0 && (count = readFully(file, buffer.subarray(0, length))) > 0;
    length -= count
  ) {
    hash.update(buffer.subarray(0, count));
    await shareTurn();
    signal?.throwIfAborted();
  }
  return hash.digest("hex");
}
