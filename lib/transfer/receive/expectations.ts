import { CorruptError, RefusedError, TruncatedError } from "../../errors.ts";

/** Throws unless a file has the size that is expected, if one is. */
export function checkSize(received: number, expected = received): void {
  if (received < expected) throw new TruncatedError("the file", { expected, received });
  if (received > expected) {
    throw new CorruptError(`the file is longer than the expected ${expected} bytes`);
  }
}

export function notOneFile(): RefusedError {
  return new RefusedError("the receiver takes exactly one file, and something else was sent");
}
