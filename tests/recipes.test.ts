// Runs each block of docs/recipes.md as it is written there.

import assert from "node:assert/strict";
import * as sluice from "../mod.ts";
import {
  drain,
  forever,
  hex,
  join,
  noise,
  readAll,
  settle,
  streamOf,
  text,
  utf8,
} from "./support/bytes.ts";
import { head, httpServer, tcpServer } from "./support/http.ts";
import { RECIPES, testRecipe } from "./support/recipes.ts";
import { namesIn, reservePort, survey } from "./support/system.ts";

const DATA = noise(100_000);
const SIZE = hex("00000000000186a0");
const encoded = (values, encoder) => readAll(ReadableStream.from(values).pipeThrough(encoder));

/** Stands for a check in slow/recipes.test.ts. */
const IN_SLOW_SUITE = Symbol();

const CHECKS = {
  async "Save a socket until it ends"({ hearing, path }) {
    assert.deepEqual([await hearing(DATA), Deno.readFileSync(path)], [[DATA.length], DATA]);
  },
  async "Read an unknown number of bytes"({ hearing }) {
    assert.deepEqual(await hearing(DATA), [DATA]);
  },
  async "Read exactly N bytes"({ hearing }) {
    assert.deepEqual(await hearing(DATA.subarray(0, 1500)), [DATA.subarray(0, 1000)]);
  },
  async "Fixed 128-byte records"({ hearing }) {
    assert.deepEqual(await hearing(DATA.subarray(0, 256)), [
      DATA.subarray(0, 128),
      DATA.subarray(128, 256),
    ]);
  },
  async "Know that the whole file came"({ hearing, folder }) {
    await assert.rejects(hearing(SIZE, DATA.subarray(1)), { expected: 100_000, received: 99_999 });
    assert.deepEqual(namesIn(folder), ["file.part"]);
  },
  async "Several files on one connection"({ hearing, path }) {
    await hearing(SIZE, DATA, hex("0000000000000001 61"));
    assert.deepEqual([0, 1].map((index) => Deno.readFileSync(`${path}.${index}`)), [
      DATA,
      utf8("a"),
    ]);
  },
  async "A header line followed by binary"({ hearing }) {
    assert.deepEqual(await hearing("DATA 100000\r\n", DATA), [DATA]);
  },
  async "Write a header, then copy, whole or not at all"({ hearing, folder }) {
    await assert.rejects(hearing(DATA, "!"), { code: "LIMIT" });
    assert.deepEqual(namesIn(folder), ["file.part"]);
    assert.deepEqual(Deno.readFileSync(`${folder}/file.part`), join([utf8("SLC1\n"), DATA]));
  },
  async "Newline-delimited JSON"({ hearing, peer }) {
    assert.deepEqual(await hearing(`{"b":\r2}\n\n${"9".repeat(2000)}\nnull`), [{
      offset: 10,
      length: 2001,
    }]);
    assert.equal(text(await readAll(peer.readable)), '{"got":{"b":2}}\n{"got":null}\n');
  },
  async "Talk to a language server"({ run }) {
    assert.equal((await run())[0].result.serverInfo.name, "deno-language-server");
  },
  async "A pipelined Redis client"({ run, peer }) {
    const [requests, replies] = [
      new sluice.ByteReader(peer),
      new sluice.ByteWriter(peer, { bufferSize: 0 }),
    ];
    const used = [];
    const use = (value) => used.push(value) === 2 && replies.writeText("*-1\r\n");
    const running = run({ use });
    assert.match(
      text(await requests.readUntil("0.2\r\n")),
      /^\*3\r\n\$3\r\nSET\r\n.*\$2\r\né\r\n\*3/s,
    );
    await replies.writeText("+OK\r\n*2\r\n$2\r\né\r\n$-1\r\n");
    await running;
    assert.deepEqual(used, [["OK", ["é", null]], "TIMEOUT", null]);
  },
  async "An inbox for the network"({ run, path }) {
    using reserved = reservePort();
    const [port, stop, code] = [reserved.number, new AbortController(), Promise.withResolvers()];
    const running = run({ port, signal: stop.signal, use: code.resolve });
    const dial = async () => sluice.connect({ port, code: await code.promise });
    await using sender = await dial();
    await sluice.send(sender, [{ name: "named", stream: streamOf(["one"]) }]);
    await using raw = await dial();
    await sluice.copy(streamOf(["two"]), raw);
    await readAll(raw.readable);
    stop.abort();
    await running;
    assert.deepEqual(survey(path), { named: "one", "received.bin": "two" });
  },
  async "Talk to Java's DataOutputStream"({ hearing, peer }) {
    await hearing(hex("0002 c080 fffffffe"));
    assert.deepEqual(
      await readAll(peer.readable),
      join([hex("0009"), utf8("hello, "), hex("c080 fffffffffffffffe")]),
    );
  },
  async "Write a large message whole"({ run, peer }) {
    assert.equal((await Promise.all([run(), readAll(peer.readable)]))[1].length, 10_000_000);
  },
  "Over 4 GB, encrypted": IN_SLOW_SUITE,
  async "One 20 MB frame, and 400,000 tiny ones"({ hearing }) {
    const lengths = await hearing(
      hex("01312d00"),
      new Uint8Array(20e6),
      hex("0000000161".repeat(400_000)),
    );
    assert.deepEqual(lengths, [20e6, ...Array(400_000).fill(1)]);
  },
  async "Packets with magic and checksum"({ hearing }) {
    const packet = { type: 3, payload: DATA };
    const [damage, found] = await hearing(
      "noise",
      await encoded([packet], new sluice.PacketEncoderStream({ magic: "PK" })),
    );
    assert.deepEqual([damage.length, found], [5, packet]);
  },
  async "Forward A to B without delay"({ run, peer }) {
    await using echo = tcpServer(({ readable, writable }) => sluice.copy(readable, writable));
    const [used, echoed] = await Promise.all([
      run({ port: echo.port }),
      readAll(peer.readable),
      sluice.copy(streamOf([DATA]), peer.writable),
    ]);
    assert.deepEqual([used, echoed], [[{ forward: 100_000, backward: 100_000 }], DATA]);
  },
  async "The first 2,000 bytes of a URL"({ run, path }) {
    await using server = httpServer(() => [head("200 OK"), ...forever(DATA).take(10_000)]);
    await run({ url: server.url() });
    assert.deepEqual(Deno.readFileSync(path), DATA.subarray(0, 2000));
  },
  async "Progress by line"({ run, path }) {
    Deno.writeTextFileSync(path, "\ufeffé\r\nend");
    assert.deepEqual(await run(), ["70% é", "100% end"]);
  },
  async "A huge file to hex in constant memory"({ run, path }) {
    Deno.writeFileSync(path, DATA);
    await run();
    assert.equal(Deno.readTextFileSync(`${path}.hex`), DATA.toHex());
  },
  async "Queue datagrams"({ run }) {
    using reserved = reservePort();
    const port = reserved.number;
    using client = await sluice.listenDatagrams();
    const writer = client.writable.getWriter();
    let queue;
    const running = run({ port }).then(([used]) => queue = used);
    // The first few are lost until the recipe has bound its port.
    for (let count = 0; !queue && count < 10_000; count++) {
      await writer.write({ data: utf8(`${count}`), host: "127.0.0.1", port }).then(settle);
    }
    const numbers = (await running).map((data) => Number(text(data)));
    assert.deepEqual(numbers, [0, 1, 2].map((step) => numbers[0] + step));
  },
  async "Time out a silent peer"({ run, peer }) {
    await assert.rejects(run(), sluice.TimeoutError);
    assert.deepEqual(await drain(peer.readable), { values: [] });
  },
  async "Which buffer size to use"({ hearing, path }) {
    await hearing(DATA);
    assert.deepEqual(Deno.readFileSync(path), DATA);
  },
  async "What becomes of sendfile and transferFrom"({ run, peer, path }) {
    Deno.writeFileSync(path, DATA);
    assert.deepEqual(await Promise.all([run(), readAll(peer.readable)]), [[{
      bytes: 100_000,
      written: 100_000,
    }], DATA]);
  },
};

Deno.test("every recipe has a check", () => {
  assert.deepEqual(RECIPES.map(([title]) => title), Object.keys(CHECKS));
});

for (const [title, check] of Object.entries(CHECKS)) {
  if (check !== IN_SLOW_SUITE) testRecipe(title, check);
}
