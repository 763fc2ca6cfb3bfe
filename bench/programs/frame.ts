// Decodes one frame of the given size from 1,460-byte chunks, for its peak memory.

import { LengthPrefixDecoderStream } from "../../lib/framing/mod.ts";
import { streamOf } from "../chunks.ts";

const size = Number(Deno.args[0]);
const keep = Deno.args[1] !== "discard";

function* wire(): Generator<Uint8Array> {
  yield Uint8Array.of(size >>> 24, size >>> 16, size >>> 8, size);
  for (let left = size; left > 0; left -= 1460) yield new Uint8Array(Math.min(left, 1460)).fill(1);
}

let bytes = 0;
const stream = streamOf(wire());
for await (const frame of keep ? stream.pipeThrough(new LengthPrefixDecoderStream()) : stream) {
  bytes += frame.length;
}
if (bytes !== (keep ? size : size + 4)) throw new Error(`got ${bytes} bytes`);
