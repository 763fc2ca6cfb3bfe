import assert from "node:assert/strict";
import { ChunkedDecoderStream, ChunkedEncoderStream } from "../../lib/framing/mod.ts";
import { ByteReader } from "../../lib/streams/mod.ts";
import { drain, manual, readAll, streamOf, text } from "../support/bytes.ts";

const decode = (wire, options) =>
  drain(streamOf([wire]).pipeThrough(new ChunkedDecoderStream(options)));

Deno.test("extensions and trailers are parsed", async () => {
  const headers = [];
  const decoder = new ChunkedDecoderStream({ onChunk: (...header) => headers.push(header) });
  const wire =
    '00A ; a ;b = c;d="x;\\"y"\r\n0123456789\r\n000;end=""\r\nOne:\t1 2 \r\nTwo:\r\n\r\n';
  assert.equal(text(await readAll(streamOf([wire]).pipeThrough(decoder))), "0123456789");
  assert.deepEqual(headers, [[10, [["a"], ["b", "c"], ["d", 'x;"y']]], [0, [["end", ""]]]]);
  assert.deepEqual(decoder.trailers, [["One", "1 2"], ["Two", ""]]);
});

Deno.test("what RFC 9112 does not allow is corrupt", async () => {
  const headers = [
    "",
    " 1",
    "1 ",
    "+1",
    "-1",
    "0x1",
    "1;",
    "1;a=",
    '1;a="b',
    "1;a=b c",
    "1;a\rb",
    '1;a="\0"',
    "1_0",
  ];
  const wires = [
    ...headers.map((header) => `${header}\r\nx\r\n0\r\n\r\n`),
    "1\nx\r\n0\r\n\r\n",
    "1\r\nx\n0\r\n\r\n",
    "1\r\nxy\r\n0\r\n\r\n",
    "0\r\n\n",
    "0\r\n\r\nmore",
    ...["No colon", "A : b", ": b", "A: b\r\n folded", "A: b\0"].map((field) =>
      `0\r\n${field}\r\n\r\n`
    ),
  ];
  for (const wire of wires) {
    assert.equal((await decode(wire)).error?.code, "CORRUPT", JSON.stringify(wire));
  }
});

Deno.test("sizes, headers and trailers are bounded", async () => {
  for (
    const wire of [
      "1000000000000000\r\n",
      `1;${"a".repeat(200)}`,
      `0\r\n${"A: b\r\n".repeat(30)}\r\n`,
    ]
  ) {
    assert.equal((await decode(wire, { maxHeaderBytes: 100 })).error.code, "LIMIT");
  }
  assert.equal((await decode("100000001\r\nab")).error.expected, 2 ** 32 + 1);
});

Deno.test("on a connection that stays open, the body ends at its mark", async () => {
  const source = manual();
  source.feed("1\r\na\r\n0\r\n\r\n1\r\nb\r\n0\r\n\r\n");
  const reader = new ByteReader(source);
  for (const body of ["a", "b"]) {
    assert.equal(text(await readAll(new ChunkedDecoderStream().from(reader))), body);
  }
});

Deno.test("the encoder skips empty chunks, and refuses a field that would inject a line", async () => {
  const wire = await readAll(streamOf(["", "a"]).pipeThrough(new ChunkedEncoderStream()));
  assert.equal(text(wire), "1\r\na\r\n0\r\n\r\n");
  for (
    const options of [{ trailers: () => [["A", "b\r\nC: d"]] }, { extensions: () => [["a b"]] }]
  ) {
    assert.equal(
      (await drain(streamOf(["a"]).pipeThrough(new ChunkedEncoderStream(options)))).error.code,
      "CORRUPT",
    );
  }
});
