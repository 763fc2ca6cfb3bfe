import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  DelimiterDecoderStream,
  DelimiterEncoderStream,
  FixedSizeDecoderStream,
  LineDecoderStream,
  LineEncoderStream,
} from "../../lib/framing/mod.ts";
import { drain, forever, hex, inChunks, streamOf, text, utf8 } from "../support/bytes.ts";

/** Decodes whole and byte by byte, and returns the result that both give. */
async function lines(bytes, options) {
  const [whole, single] = await Promise.all(
    [[bytes], inChunks(bytes, 1)].map((chunks) =>
      drain(streamOf(chunks).pipeThrough(new LineDecoderStream(options)))
    ),
  );
  assert.deepEqual(single, whole);
  return whole;
}

// U+010A and U+0D0A hold the bytes of LF and CR in UTF-16.
const SAMPLE = "é\r\n\u010a\u0d0a\r\r😀\n\ufefflast";
const utf16le = (text) => Buffer.from(text, "utf16le");
const ENCODINGS = {
  "UTF-8": [utf8, ""],
  "UTF-8 with a BOM": [utf8, "\ufeff"],
  "UTF-16LE with a BOM": [utf16le, "\ufeff"],
  "UTF-16BE with a BOM": [(text) => utf16le(text).swap16(), "\ufeff"],
};

for (const [name, [encode, mark]] of Object.entries(ENCODINGS)) {
  Deno.test(`lines of ${name} have exact offsets that end at the size`, async () => {
    const bytes = encode(mark + SAMPLE);
    const { values } = await lines(bytes);
    assert.deepEqual(values.map(({ text, ending }) => [text, ending]), [
      ["é", "\r\n"],
      ["\u010a\u0d0a", "\r"],
      ["", "\r"],
      ["😀", "\n"],
      ["\ufefflast", ""],
    ]);
    for (const { text, ending, offset, end } of values) {
      assert.deepEqual(bytes.subarray(offset, end), encode(text + ending));
    }
    assert.equal(values.at(-1).end, bytes.length);
  });
}

Deno.test("a CR at the very end is a line ending", async () => {
  assert.deepEqual((await lines(utf8("a\r"), { tail: "error" })).values, [{
    text: "a",
    ending: "\r",
    offset: 0,
    end: 2,
  }]);
});

Deno.test("invalid text is an error that names the line, after the valid lines", async () => {
  const bytes = hex("6f6b0a 636166e9800a");
  const { values, error } = await lines(bytes);
  assert.equal(values.length, 1);
  assert.match(error.message, /line 2, at offset 3, is not valid utf-8/);
  assert.equal((await lines(bytes, { encoding: "windows-1252" })).values[1].text, "café€");
  assert.equal((await lines(bytes, { invalid: "replace" })).values[1].text, "caf\ufffd");
  assert.equal((await lines(hex("93fa967b0a"), { encoding: "shift_jis" })).values[0].text, "日本");
});

Deno.test("a byte order mark wins over the named encoding", async () => {
  assert.equal((await lines(utf8("\ufeffé"), { encoding: "windows-1252" })).values[0].text, "é");
});

Deno.test("wide text that would be misread is refused", async () => {
  assert.match((await lines(hex("fffe0000 61000000"))).error.message, /UTF-32/);
  assert.match((await lines(utf16le("name\n"))).error.message, /UTF-16 with no byte order mark/);
  assert.match(
    (await lines(utf16le("name\n").swap16())).error.message,
    /UTF-16 with no byte order mark/,
  );
  assert.equal((await lines(utf16le("name\n"), { encoding: "utf-16le" })).values[0].text, "name");
  assert.equal((await lines(hex("fffe 6100 62"))).error.code, "CORRUPT");
});

Deno.test("a line or frame that never ends is a LimitError at the limit", async () => {
  for (
    const decoder of [
      new LineDecoderStream({ maxLineBytes: 1000 }),
      new DelimiterDecoderStream("\r\n", { maxFrameBytes: 1000 }),
    ]
  ) {
    let pulled = 0;
    const source = streamOf(forever(utf8("x".repeat(100))).map((chunk) => (pulled++, chunk)));
    assert.equal((await drain(source.pipeThrough(decoder))).error.limit, 1000);
    assert.ok(pulled <= 12, `${pulled} chunks were read`);
  }
});

Deno.test("a line of exactly the limit passes", async () => {
  const { values, error } = await lines(utf8("abc\r\nabcd"), { maxLineBytes: 3 });
  assert.deepEqual([values.length, error.code], [1, "LIMIT"]);
});

Deno.test("each tail policy does what it says", async () => {
  const decoders = [
    [(tail) => new DelimiterDecoderStream(";", { tail }), "ab;c"],
    [(tail) => new FixedSizeDecoderStream(2, { tail }), "abc"],
    [(tail) => new LineDecoderStream({ tail }), "ab\nc"],
  ];
  for (const [make, input] of decoders) {
    for (
      const [tail, frames, code] of [["error", ["ab"], "TRUNCATED"], ["emit", ["ab", "c"]], [
        "drop",
        ["ab"],
      ]]
    ) {
      const { values, error } = await drain(streamOf([input]).pipeThrough(make(tail)));
      assert.deepEqual([values.map((value) => value.text ?? text(value)), error?.code], [
        frames,
        code,
      ]);
    }
    assert.throws(() => make("keep"), RangeError);
  }
});

Deno.test("encoders refuse what would be decoded differently", async () => {
  for (
    const [encoder, value] of [
      [new DelimiterEncoderStream(";;"), utf8("a;")],
      [new LineEncoderStream(), "a\rb"],
      [new LineEncoderStream(), "\ud83d"],
    ]
  ) {
    assert.equal(
      (await drain(ReadableStream.from([value]).pipeThrough(encoder))).error.code,
      "CORRUPT",
    );
  }
});
