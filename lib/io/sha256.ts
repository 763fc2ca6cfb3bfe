import type { Hash } from "node:crypto";
import { CorruptError } from "../errors.ts";
import { markBorrower } from "../streams/lending.ts";
import { readFully } from "./files.ts";
import { Turns } from "../streams/turns.ts";

/** `node:crypto` adds tens of milliseconds to start-up, so it is loaded on first use. */
export async function newSha256(): Promise<Hash> {
  return (await import("node:crypto")).createHash("sha256");
}

/** Throws unless `actual` is the `expected` digest, or none is expected. */
export function checkSha256(actual: string, expected: string | undefined): void {
  if (expected === undefined || expected.toLowerCase() === actual) return;
  throw new CorruptError(`the SHA-256 is ${actual}, not the expected ${expected}`);
}

/** Hashes the bytes that pass, and fails at the end, before its output closes, on a mismatch. */
export class Sha256Stream extends TransformStream<Uint8Array, Uint8Array> {
  /** In hex, once the stream has ended. */
  digest: string | undefined;

  constructor(expected?: string) {
    let hash: Hash;
    super({
      start: async () => void (hash = await newSha256()),
      transform(chunk, controller) {
        hash.update(chunk);
        controller.enqueue(chunk);
      },
      flush: () => checkSha256(this.digest = hash.digest("hex"), expected),
    });
    markBorrower(this);
  }
}

/** The digest of a whole regular file, in hex. Moves the file's position to its end. */
export async function sha256Of(file: Deno.FsFile, signal?: AbortSignal): Promise<string> {
  const hash = await newSha256();
  const buffer = new Uint8Array(Math.min(file.statSync().size + 1, 1024 * 1024));
  const turns = new Turns();
  file.seekSync(0, Deno.SeekMode.Start);
  for (let count: number; (count = readFully(file, buffer)) > 0; await turns.share()) {
    signal?.throwIfAborted();
    hash.update(buffer.subarray(0, count));
  }
  return hash.digest("hex");
}
