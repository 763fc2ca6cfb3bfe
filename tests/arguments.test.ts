import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import * as sluice from "../mod.ts";
import { collector, manual, readAll, streamOf, text, utf8 } from "./support/bytes.ts";
import { ROOT } from "./support/cli.ts";
import { memoryPair, run, survey, tempFolder } from "./support/system.ts";

Deno.test("a wrong argument is a TypeError that says what to pass", async () => {
  const reader = () => new sluice.ByteReader(streamOf(["abcdefgh"]));
  const writer = () => new sluice.ByteWriter(collector());
  const peer = () => memoryPair()[0];
  const codec = [new sluice.LineDecoderStream(), new sluice.LineEncoderStream()];
  for (
    const [call, message] of [
      [() => reader().readUint32(true), /littleEndian: true/],
      [() => reader().readLine("latin1"), /expected options/],
      [() => reader().readAll(10), /maxBytes/],
      [() => reader().read(1, AbortSignal.abort()), /not an AbortSignal/],
      [() => writer().writeUint16(1, true), /littleEndian: true/],
      [() => writer().writeFloat32(1, true), /littleEndian: true/],
      [() => writer().writeFloat64("1"), /must be a number/],
      [() => writer().writeText(utf8("a")), /must be a string/],
      [() => writer().writeLine("a", "\r\n"), /ending/],
      [() => new sluice.ByteReader("text"), /must be a ReadableStream, a socket/],
      [() => new sluice.ByteWriter(Promise.resolve()), /await it first/],
      [() => new sluice.ByteCountStream({}), /must be a function/],
      [() => new sluice.LengthPrefixDecoderStream("u16"), /prefix: "u16"/],
      [() => new sluice.LengthPrefixEncoderStream(2), /prefix: "u16"/],
      [() => new sluice.LargeFrameDecoderStream("u32"), /prefix/],
      [() => new sluice.LargeFrameEncoderStream("u32"), /prefix/],
      [() => new sluice.LineDecoderStream("latin1"), /encoding/],
      [() => new sluice.LineEncoderStream("\r\n"), /ending/],
      [() => new sluice.DelimiterDecoderStream(";", "emit"), /tail/],
      [() => new sluice.FixedSizeDecoderStream(1, "emit"), /tail/],
      [() => new sluice.PacketDecoderStream(utf8("PK")), /magic/],
      [() => new sluice.PacketEncoderStream("PK"), /magic/],
      [() => new sluice.ChunkedDecoderStream(100), /maxHeaderBytes/],
      [() => new sluice.ChunkedEncoderStream([]), /trailers/],
      [() => new sluice.ContentLengthDecoderStream(100), /maxFrameBytes/],
      [() => new sluice.DecoderStream(() => {}), /decode\(input\)/],
      [() => new sluice.EncoderStream(() => {}), /encode\(value\)/],
      [() => new sluice.LineDecoderStream().from(manual()), /takes a ByteReader/],
      [() => new sluice.Sha256Stream("0".repeat(64)), /expected:/],
      [() => sluice.framed(peer(), ...codec.toReversed()), /then the decoder/],
      [() => sluice.framed(manual(), ...codec), /readable, writable/],
      [() => sluice.copy("a.txt", collector()), /source must be .* not the string "a.txt"/],
      [() => sluice.copy(manual(), "b.txt"), /destination must be/],
      [() => sluice.copy(manual(), collector(), new TransformStream()), /transforms: \[/],
      [() => sluice.toDuplex(peer()), /Deno.Conn or a WebSocket/],
      [() => sluice.createWholeFile("x", true), /force: true/],
      [() => sluice.createWholeFile(new URL("file:///x")), /must be a string/],
      [() => sluice.send(peer(), "a.txt"), /a list/],
      [() => sluice.receive(peer(), "inbox"), /output:/],
      [() => sluice.receive(peer(), collector()), /output:/],
      [() => sluice.secure(peer(), "orbit-maple-tide", "initiator"), /role:/],
      [() => sluice.relay(peer(), 9000), /peer must be/],
      [() => sluice.listenDatagrams(9000), /port:/],
      [() => sluice.download("http://127.0.0.1:1/"), /destination must be/],
    ]
  ) await assert.rejects(Promise.try(call), { name: "TypeError", message }, `${call}`);
});

Deno.test("no message stops short of a word, or says that a socket is not one", async () => {
  const anonymous = new (class {})();
  const failing = (error) => ({
    read: () => Promise.reject(error),
    closeWrite() {},
    [Symbol.dispose]() {},
  });
  const udp = createSocket("udp4");
  for (
    const [call, message] of [
      [() => new sluice.ByteReader(anonymous), /not an Object$/],
      [() => new sluice.ByteReader(udp), /not this kind of Socket$/],
      [() => new sluice.FixedSizeDecoderStream(""), /not the string ""$/],
      [() => new sluice.FixedSizeDecoderStream(1n), /not the bigint 1$/],
      [() => new sluice.ThrottleStream([]), /not an empty list$/],
      [() => new sluice.LineEncoderStream({ ending: "" }), /one of "\\n", "\\r\\n", "\\r", not/],
      [() => sluice.fromCommand([""]), /the program of a command must not be empty$/],
      [() => sluice.createWholeFile(""), /the path must not be empty$/],
      [() => sluice.sendHandler([""]), /a source whose path is empty$/],
      [() => new sluice.LineDecoderStream({ tail: "" }), /not the string ""$/],
      [() => new sluice.ByteReader(failing(new Error())).read(), /broke: no reason was given$/],
      [
        () => new sluice.ByteReader(failing(new AggregateError([new Error("refused")]))).read(),
        /broke: refused$/,
      ],
    ]
  ) await assert.rejects(Promise.try(call), { message }, `${call}`);
  udp.close();
});

Deno.test("copy takes an async iterable, a WholeFile and a duplex", async () => {
  using temp = tempFolder();
  const words = async function* () {
    yield* [utf8("a"), utf8("b")];
  };
  await sluice.copy(words(), await sluice.createWholeFile(temp.at("f")));
  const [near, far] = memoryPair();
  const echo = collector();
  await Promise.all([sluice.copy(Deno.openSync(temp.at("f")), near), sluice.copy(far, echo)]);
  assert.deepEqual([survey(temp.path), text(echo.bytes())], [{ f: "ab" }, "ab"]);
  assert.equal(text(await readAll(new sluice.ByteReader(words()).rest())), "ab");
});

Deno.test("copy takes stdin and stdout, and leaves stdout open", async () => {
  const program = `
    import { copy } from ${JSON.stringify(`${new URL("../mod.ts", import.meta.url)}`)};
    console.log((await copy(Deno.stdin, Deno.stdout)).bytes);`;
  const output = await run(Deno.execPath(), ["eval", program], { input: "four", cwd: ROOT });
  assert.match(text(output), /^four.*4/);
});
