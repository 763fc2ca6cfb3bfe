// The real @std packages, composed with Sluice. Run by `deno task test:std`, which needs JSR.

import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { parseArgs } from "@std/cli";
import { ProgressBarStream } from "@std/cli/unstable-progress-bar-stream";
import { ByteSliceStream, TextLineStream, toText } from "@std/streams";
import {
  ByteReader,
  copy,
  ExactLengthStream,
  LengthPrefixDecoderStream,
  TruncatedError,
} from "../../mod.ts";

const streamOf = (...parts) => new Blob(parts).stream();

Deno.test("TextLineStream reads a reader's rest", async () => {
  const reader = new ByteReader(streamOf(Uint8Array.of(0, 7), "one\r\ntwo"));
  assertEquals(await reader.readUint16(), 7);
  const lines = reader.rest().pipeThrough(new TextDecoderStream()).pipeThrough(
    new TextLineStream(),
  );
  assertEquals(await Array.fromAsync(lines), ["one", "two"]);
});

Deno.test("ByteSliceStream works as a transform of copy", async () => {
  const { readable, writable } = new TransformStream();
  const copying = copy(streamOf("0123456789"), writable, {
    transforms: [new ByteSliceStream(2, 5)],
  });
  assertEquals(await toText(readable), "2345");
  assertEquals((await copying).written, 4);
});

Deno.test("toText reads our streams, and gets their errors", async () => {
  const frames = streamOf("\x02hi\x01!").pipeThrough(
    new LengthPrefixDecoderStream({ prefix: "u8" }),
  );
  assertEquals(await toText(frames), "hi!");
  await assertRejects(
    () => toText(streamOf("half").pipeThrough(new ExactLengthStream(8))),
    TruncatedError,
  );
});

Deno.test("ProgressBarStream follows a copy whose limit parseArgs read", async () => {
  const { max } = parseArgs(["--max", "2048"]);
  const screen = new TransformStream();
  const shown = toText(screen.readable);
  const bar = new ProgressBarStream({ max, writable: screen.writable, keepOpen: false });
  const { written } = await copy(streamOf(new Uint8Array(2048)), new WritableStream(), {
    transforms: [bar],
    maxBytes: max,
  });
  assertEquals(written, 2048);
  assertStringIncludes(await shown, "2.00/2.00 KiB");
});
