// Runs each block of docs/recipes.md as it is written there.

import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { PacketFormat } from "../lib/framing/packet_format.ts";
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
import { inNode } from "./support/node.ts";
import { RECIPES, testRecipe, withRecipe } from "./support/recipes.ts";
import { certificate, connect, installed, namesIn, reservePort, survey } from "./support/system.ts";
import { put, rawRequest } from "./support/web.ts";

const DATA = noise(100_000);
const SIZE = hex("00000000000186a0");
const encoded = (values, encoder) => readAll(ReadableStream.from(values).pipeThrough(encoder));

/** Stands for a check in slow/recipes.test.ts. */
const IN_SLOW_SUITE = Symbol();

const [CANNOT_TELL, READS_NOTHING] = ["it cannot tell", "it does not read `conn`"];

const MOSQUITTO = "/usr/sbin/mosquitto";
/** -0.5 degrees and 1.5 volts, from the device of the recipe. */
const READING = hex("aa55 0600 fbff 0000c03f ff02");
const linesOn = (peer) =>
  sluice.framed(
    peer,
    new sluice.LineDecoderStream(),
    new sluice.LineEncoderStream({ ending: "\r\n" }),
  );
const needing = (program, check) => Object.assign(check, { ignore: !installed(program) });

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
    await assert.rejects(hearing(DATA, "!"), { code: "CORRUPT" });
    assert.deepEqual(namesIn(folder), ["file.part"]);
    assert.deepEqual(Deno.readFileSync(`${folder}/file.part`), join([utf8("SLC1\n"), DATA]));
  },
  async "Newline-delimited JSON"({ hearing, peer }) {
    assert.deepEqual(await hearing(`{"b":\r2}\n\n${"9".repeat(2000)}\nnull\n`), [{
      offset: 10,
      length: 2001,
    }]);
    assert.equal(text(await readAll(peer.readable)), '{"got":{"b":2}}\n{"got":null}\n');
  },
  async "Typed JSON lines"({ hearing, peer }) {
    await assert.rejects(
      hearing('{"id":1,"numbers":[2,3]}\n{"id":2,"numbers":["4"]}\n'),
      /only numbers/,
    );
    const answers = '{"id":1,"sum":5}\n{"error":"only numbers can be added"}\n';
    assert.equal(text(await readAll(peer.readable)), answers);
  },
  STARTTLS: needing("openssl", async ({ run, peer, folder }) => {
    const files = await certificate({ at: (name) => `${folder}/${name}` }, "server");
    const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
    // Deno can start TLS only as a client, so the server hands the rest to a listener that has it.
    await using tls = await sluice.listen({ port: 0, tls: { cert, key }, shutdownTimeout: 0 });
    const running = run({ ca: cert });
    const plain = linesOn(peer);
    assert.equal((await plain.receive()).text, "STARTTLS");
    await plain.send("220 go ahead");
    using inner = await connect(tls.port);
    const relaying = sluice.relay(await plain.release(), inner).catch(() => {});
    await using client = await tls.accept();
    const secret = linesOn(client);
    await secret.send(`250 ${(await secret.receive()).text}`);
    assert.deepEqual(await running, ["250 EHLO client"]);
    await secret.close().catch(() => {});
    await relaying;
  }),
  "An MQTT client": needing(MOSQUITTO, async ({ run }) => {
    using reserved = reservePort();
    await using broker = new Deno.Command(MOSQUITTO, {
      args: ["-p", `${reserved.number}`],
      stderr: "piped",
    }).spawn();
    const log = broker.stderr.pipeThrough(new sluice.LineDecoderStream()).values();
    const until = async (pattern) => {
      while (!pattern.test((await log.next()).value.text));
    };
    await until(/version .* running/);
    using conn = await connect(reserved.number);
    assert.deepEqual(await run({ conn }), [["rooms/küche", "21.5 ".repeat(99)]]);
    await until(/Client recipe disconnected\.$/);
    await log.return();
  }),
  "A server in Node": needing("node", async () => {
    using reserved = reservePort();
    await using server = await inNode(`
      const [port, signal, use] = [${reserved.number}, undefined, ({ name }) => console.log(name)];
      ${new Map(RECIPES).get("A server in Node")}`);
    const ask = async (words) => {
      await using client = await sluice.connect({ port: reserved.number, patience: 30_000 });
      await sluice.copy(streamOf([words]), client);
      return text(await readAll(client.readable));
    };
    assert.equal(await ask("a\nb\n"), "1: a\n2: b\n2 lines\n");
    assert.equal(await ask("a\nb"), "1: a\n");
    assert.equal(await server.line(), "TruncatedError");
  }),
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
  async "An upload service with no folder"({ run, path }) {
    const [stop, listening] = [new AbortController(), Promise.withResolvers()];
    const users = new Map([["Bearer 1", "ann"]]);
    const running = run({ port: 0, signal: stop.signal, use: listening.resolve, users });
    const [{ port }, headers] = [await listening.promise, { authorization: "Bearer 1" }];
    const upload = async (...rest) => (await put(`http://127.0.0.1:${port}/d/f`, ...rest)).text;
    assert.equal(await upload("no"), "Not stored d/f: log in first.\n");
    {
      using dying = await rawRequest(
        port,
        "PUT",
        "/cut",
        { ...headers, "content-length": 9 },
        "half",
      );
      await dying.conn.closeWrite();
      await drain(dying.conn.readable);
    }
    assert.equal(await upload(DATA, headers), "Stored d/f, 100000 bytes.\n");
    stop.abort();
    await running;
    using db = new DatabaseSync(path);
    const rows = db.prepare("select * from chunks left join files using (upload)").all();
    assert.deepEqual(
      new Set(rows.map(({ user, name }) => `${user} ${name}`)),
      new Set(["ann d/f"]),
    );
    assert.deepEqual(join(rows.map(({ bytes }) => bytes)), DATA);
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
  async "A device's packets"({ hearing, peer }) {
    const [reading, damaged] = [{ celsius: -0.5, volts: 1.5 }, READING.with(2, 16)];
    assert.deepEqual(await hearing(READING, damaged, READING, READING), [
      reading,
      "12 bytes of noise",
      reading,
      reading,
    ]);
    assert.deepEqual(await readAll(peer.readable), hex("aa55 0100 01 0200"));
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

/**
 * For each recipe, one whole message from its peer, or the reason why no death can deceive it. For
 * the message cut at any byte, the recipe must fail, and neither use nor store anything.
 */
const LAST_WORDS = {
  "Save a socket until it ends": CANNOT_TELL,
  "Read an unknown number of bytes": CANNOT_TELL,
  "Read exactly N bytes": [DATA.subarray(0, 1000)],
  "Fixed 128-byte records": [DATA.subarray(0, 128)],
  "Know that the whole file came": [SIZE, DATA],
  "Several files on one connection": [SIZE, DATA],
  "A header line followed by binary": [utf8("DATA 12\r\n123456789012")],
  "Write a header, then copy, whole or not at all": [DATA],
  "Newline-delimited JSON": [utf8("12345\n")],
  "Typed JSON lines": [utf8('{"id":1,"numbers":[]}\n')],
  STARTTLS: [utf8("220 go ahead\r")],
  "An MQTT client": [hex("20020000 9003000100 3005 000161 3132")],
  "A server in Node": "its own check has a client that dies",
  "Talk to a language server": "its peer is a command, and its codec is tested with every cut",
  "A pipelined Redis client": [utf8("+OK\r\n*2\r\n$2\r\né\r\n$-1\r\n")],
  "An inbox for the network": "inside a code, only a close is an end",
  "An upload service with no folder": "its own check has a client that dies",
  "Talk to Java's DataOutputStream": [hex("0002 c080 fffffffe")],
  "Write a large message whole": READS_NOTHING,
  "Over 4 GB, encrypted": "send succeeds only with a receipt",
  "One 20 MB frame, and 400,000 tiny ones": [hex("00000003 616263")],
  "Packets with magic and checksum": [
    new PacketFormat({ magic: "PK" }).encode({ type: 1, payload: SIZE }),
  ],
  "A device's packets": [READING],
  "Forward A to B without delay": "it passes the end on, as it does the bytes",
  "The first 2,000 bytes of a URL": READS_NOTHING,
  "Progress by line": READS_NOTHING,
  "A huge file to hex in constant memory": READS_NOTHING,
  "Queue datagrams": READS_NOTHING,
  "Time out a silent peer": CANNOT_TELL,
  "Which buffer size to use": [DATA],
  "What becomes of sendfile and transferFrom": READS_NOTHING,
};

Deno.test("every recipe has a check, and says so if it cannot tell a peer that died", () => {
  const titles = RECIPES.map(([title]) => title);
  assert.deepEqual([Object.keys(CHECKS), Object.keys(LAST_WORDS)], [titles, titles]);
  for (const [title, , words] of RECIPES) {
    assert.equal(
      /cannot\s+tell\s+a\s+peer\s+that\s+died/.test(words),
      LAST_WORDS[title] === CANNOT_TELL,
      title,
    );
  }
});

for (const [title, check] of Object.entries(CHECKS)) {
  if (check !== IN_SLOW_SUITE) testRecipe(title, check);
  if (!Array.isArray(LAST_WORDS[title])) continue;
  Deno.test(`recipe: ${title}, with a peer that dies`, async () => {
    const wire = join(LAST_WORDS[title]);
    for (const cut of new Set([...wire.subarray(0, 30).keys(), wire.length - 1].slice(1))) {
      await withRecipe(title, async ({ run, peer, folder }) => {
        const used = [];
        const running = assert.rejects(
          run({ use: (value) => used.push(value) }),
          (error) => error.code === "TRUNCATED" || error.message === "the server hung up",
        );
        await sluice.copy(streamOf([wire.subarray(0, cut)]), peer.writable);
        await running;
        assert.deepEqual([used, namesIn(folder).filter((name) => !name.endsWith(".part"))], [
          [],
          [],
        ]);
      });
    }
  });
}
