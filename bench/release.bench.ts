// Each codec against that of the last release, which is taken from the history.

import { pathToFileURL } from "node:url";
import * as ours from "../lib/framing/mod.ts";
import { chunksOf, streamOf } from "./chunks.ts";
import { bytesOf, codecsOf, countOf, expect, repeated } from "./codecs.ts";
import { LAST_RELEASE, released } from "./trees.ts";

const [COUNT, FRAME] = [20_000, new Uint8Array(50).fill(97)];

const folder = Deno.makeTempDirSync();
const [, root] = await released(folder, LAST_RELEASE);
const theirs: typeof ours = await import(`${pathToFileURL(root)}/lib/framing/mod.ts`);
Deno.removeSync(folder, { recursive: true });

const frames = () => ReadableStream.from(Array<Uint8Array>(COUNT).fill(FRAME));
const prefixed = chunksOf(
  repeated(await codecsOf(ours)["length prefix"].encode(FRAME), COUNT),
  65536,
);

for (const [version, sluice] of Object.entries({ [LAST_RELEASE]: theirs, "this tree": ours })) {
  const bench = (group: string, run: () => Promise<void>) =>
    Deno.bench(version, { group, baseline: sluice === theirs }, run);
  for (const [name, { encode, decode, end = "" }] of Object.entries(codecsOf(sluice))) {
    const chunks = [...chunksOf(repeated(await encode(FRAME), COUNT), 65536), await bytesOf(end)];
    bench(`decoding: ${name}`, async () => {
      expect(await decode(streamOf(chunks), FRAME.length), COUNT * FRAME.length);
    });
  }
  bench("decoding: length prefix, in batches", async () => {
    let count = 0;
    const decoder = new sluice.LengthPrefixDecoderStream();
    for await (const { length } of streamOf(prefixed).pipeThrough(decoder.batched())) {
      count += length;
    }
    expect(count, COUNT);
  });
  bench("decoding: length prefix, through framed", async () => {
    const peer = { readable: streamOf(prefixed), writable: new WritableStream() };
    const codec = [
      new sluice.LengthPrefixDecoderStream(),
      new sluice.LengthPrefixEncoderStream(),
    ] as const;
    expect(await countOf(sluice.framed(peer, ...codec)), COUNT);
  });
  bench("encoding: length prefix", async () => {
    expect(await countOf(frames().pipeThrough(new sluice.LengthPrefixEncoderStream())), COUNT);
  });
  bench("encoding: length prefix, through framed", async () => {
    const peer = { readable: streamOf([]), writable: new WritableStream() };
    const messages = sluice.framed(
      peer,
      new sluice.LengthPrefixDecoderStream(),
      new sluice.LengthPrefixEncoderStream(),
    );
    for (let left = COUNT; left > 0; left--) await messages.send(FRAME);
  });
  bench("encoding: packets", async () => {
    const packets = ReadableStream.from(Array(COUNT).fill({ type: 1, payload: FRAME }));
    expect(await countOf(packets.pipeThrough(new sluice.PacketEncoderStream())), COUNT);
  });
}
