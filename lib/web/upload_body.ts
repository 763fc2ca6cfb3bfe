/**
 * Whether a request's body is the file's own bytes, all of them. A handler lives among other
 * people's middleware, and refuses what it cannot vouch for.
 *
 * @module
 */

import { addFastPaths } from "../streams/fast_paths.ts";
import { Rejection } from "./answers.ts";

const AS_IT_IS = "send the file as it is, as curl -T does";

/** Throws before anything is read, so that a refusal begins no upload. */
export function bodyOf({ body, bodyUsed, headers }: Request): ReadableStream<Uint8Array> {
  const codings = (name: string) =>
    (headers.get(name) ?? "").toLowerCase().split(/\s*,\s*/).filter((one) => one !== "");
  if (/^multipart\//i.test(headers.get("content-type") ?? "")) {
    throw new Rejection(415, `a form wraps its file: ${AS_IT_IS}`);
  }
  const packed = codings("content-encoding").find((one) => one !== "identity") ??
    codings("transfer-encoding").find((one) => one !== "chunked");
  if (packed) {
    throw new Rejection(415, `the upload is encoded: ${AS_IT_IS}`, {
      "accept-encoding": "identity",
    });
  }
  const promised = headers.has("transfer-encoding") || Number(headers.get("content-length")) > 0;
  if (bodyUsed || body?.locked || (promised && !body)) {
    throw new Rejection(500, "something else in the server has read the upload");
  }
  return body ? inPlace(body) : ReadableStream.from<Uint8Array>([]);
}

/** A server's byte stream is read into one buffer, which nearly doubles the speed. */
function inPlace(body: ReadableStream<Uint8Array>): ReadableStream<Uint8Array> {
  try {
    body.getReader({ mode: "byob" }).releaseLock();
    return addFastPaths(body, { fillsInPlace: true });
  } catch {
    return body; // It is no byte stream.
  }
}
