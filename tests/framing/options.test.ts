import assert from "node:assert/strict";
import * as framing from "../../lib/framing/mod.ts";
import { drain, inChunks, streamOf, text, utf8 } from "../support/bytes.ts";

/** Decodes `wire` in chunks of every size, and returns the one result: frames and reports in order. */
async function decodeEveryWay(wire, make) {
  const results = [];
  for (let size = 1; size <= wire.length; size++) {
    const dropped = [];
    const decoder = make(({ offset, length }) => dropped.push([offset, length]));
    const { values, error } = await drain(
      streamOf(inChunks(utf8(wire), size)).pipeThrough(decoder),
    );
    results.push([values.map((frame) => frame.text ?? text(frame)), dropped, error?.message]);
    assert.deepEqual(results.at(-1), results[0], `in chunks of ${size}`);
  }
  return results[0];
}

Deno.test("of several delimiters the first wins, and then the longest", async () => {
  for (
    const [delimiters, wire, frames] of [
      [["\r", "\r\n", "\n"], "a\r\nb\rc\n\r", ["a\r\n", "b\r", "c\n", "\r"]],
      [["b", "abc"], "xabcyabz-ab", ["xabc", "yab", "z-ab"]],
    ]
  ) {
    const make = () => new framing.DelimiterDecoderStream(delimiters, { keepDelimiter: true });
    assert.deepEqual(await decodeEveryWay(wire, make), [frames, [], undefined]);
  }
});

Deno.test("a CR inside JSON need not end its line", async () => {
  const make = () => new framing.LineDecoderStream({ crEndsLine: false });
  assert.deepEqual((await decodeEveryWay('{"b":\r2}\r\n1\n\r', make))[0], ['{"b":\r2}', "1", "\r"]);
});

const header = (length) => `Content-Length: ${length}\r\n\r\n`;
const OVERSIZED = {
  delimiter: [["ab<>", "toolong<<>"], (more) => new framing.DelimiterDecoderStream("<>", more)],
  lines: [
    ["ab\n", "toolong\r\n"],
    (more) => new framing.LineDecoderStream({ tail: "error", ...more }),
  ],
  prefix: [
    ["\x02ab", "\x07toolong"],
    (more) => new framing.LengthPrefixDecoderStream({ prefix: "u8", ...more }),
  ],
  header: [
    [`${header(2)}ab`, `${header(7)}toolong`],
    (more) => new framing.ContentLengthDecoderStream(more),
  ],
};

for (const [name, [[fit, large], decoder]] of Object.entries(OVERSIZED)) {
  Deno.test(`${name}: an oversized frame is dropped and reported, but a cut in it is a cut`, async () => {
    const make = (onOversized) => decoder({ maxFrameBytes: 2, maxLineBytes: 2, onOversized });
    assert.deepEqual(await decodeEveryWay(fit + large + large + fit, make), [
      ["ab", "ab"],
      [[fit.length, large.length], [fit.length + large.length, large.length]],
      undefined,
    ]);
    const [frames, dropped, message] = await decodeEveryWay(fit + large.slice(0, -3), make);
    assert.deepEqual([frames, dropped], [["ab"], []]);
    assert.match(
      message,
      new RegExp(`offset ${fit.length} was cut short after ${large.length - 3} `),
    );
    assert.match((await decodeEveryWay(large, () => make()))[2], /over the limit of 2 bytes/);
  });
}

Deno.test("an oversized last line with no ending is reported too", async () => {
  const make = (onOversized) => new framing.LineDecoderStream({ maxLineBytes: 2, onOversized });
  assert.deepEqual(await decodeEveryWay("a\ntoolong", make), [["a"], [[2, 7]], undefined]);
});

Deno.test("a Content-Length header may have other fields, and its faults are named", async () => {
  const make = () => new framing.ContentLengthDecoderStream({ maxHeaderBytes: 60 });
  const fine = "Content-Type: a/b\r\ncontent-length:2 \r\n\r\nhi";
  assert.deepEqual((await decodeEveryWay(fine, make))[0], ["hi"]);
  const loose = "\r\nContent-Length: 1\n\na\n\nA: b\r\nContent-Length: 2\n\r\n\n\n\r\n";
  assert.deepEqual(await decodeEveryWay(loose, make), [["a", "\n\n"], [], undefined]);
  for (
    const [wire, pattern] of [
      ["server started\n", /has the line "server started"/],
      ["Content-Length: 2\r\r\n\r\nhi", /not "Name: value"/],
      ["A: b\r\n\r\n", /has no Content-Length/],
      [header(-1), /no number/],
      [`Content-Length: 1\r\n${header(2)}`, /two lengths/],
      [header("9".repeat(20)), /over the limit/],
      ["A: b\r\n".repeat(11), /header at offset 0 is over the limit of 60/],
    ]
  ) assert.match((await decodeEveryWay(wire, make))[2], pattern);
});
