// More rows of tests/rules.test.ts, for the options and methods that give bytes a path of their own.

import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import * as sluice from "../../mod.ts";
import { collector, drain, hex, join, noise, streamOf, utf8 } from "./bytes.ts";
import { failureOf, stageRules, through } from "./rule_rows.ts";
import { listen, memoryPair } from "./system.ts";

const { MAX_SAFE_INTEGER } = Number;

/** The checks of a decoder whose frames `map` has turned into bytes. `huge` claims 2^32 - 1 bytes. */
function mappedRules(make, { unit, result, huge }) {
  const decoded = (wire) => streamOf([wire]).pipeThrough(make());
  return {
    ...stageRules(through(make), { unit, result }),
    async truncation() {
      for (let cut = 1; cut < unit.length; cut++) {
        assert.equal((await failureOf(decoded(unit.subarray(0, cut))))?.code, "TRUNCATED");
      }
    },
    limit: async () => assert.equal((await failureOf(decoded(huge))).limit, 2 ** 25),
    sizes: async () =>
      assert.match((await failureOf(decoded(huge))).message, /429496729[56] bytes/),
  };
}

/** Sends `sources` to a receiver whose `route` gives one stream. Either end's failure shows there. */
function routed(sources, options) {
  const [near, far] = memoryPair();
  const { readable, writable } = new TransformStream();
  const ends = Promise.allSettled([
    sluice.send(near, sources),
    sluice.receive(far, { route: () => writable, ...options }),
  ]);
  return { output: readable, ends, [Symbol.asyncDispose]: () => ends };
}

async function nodeSocket(source) {
  using listener = listen();
  const socket = net.connect(listener.addr.port, "127.0.0.1");
  const [conn] = await Promise.all([listener.accept(), once(socket, "connect")]);
  const closed = new Promise((resolve) => socket.on("close", resolve));
  const { readable } = sluice.toDuplex(socket);
  const copying = sluice.copy(source, conn).catch(() => {});
  return {
    output: readable,
    async [Symbol.asyncDispose]() {
      socket.destroy();
      await Promise.all([closed, copying]);
      conn[Symbol.dispose]();
    },
  };
}

const IN_NODE = "tests/streams/node_socket.test.ts checks it in Node itself";

export const VARIANTS = {
  "map with keepHeader": mappedRules(
    () =>
      new sluice.LengthPrefixDecoderStream({ lengthOffset: 1, keepHeader: true })
        .map((frame) => frame.toReversed()),
    { unit: hex("07 00000002 0809"), result: hex("090807"), huge: hex("07 ffffffff") },
  ),
  "a packet layout": mappedRules(
    () =>
      new sluice.PacketDecoderStream({
        magic: "P",
        layout: { prefix: "u32", checksumBytes: 1 },
        checksum: (bytes) => bytes[0],
      }).map(({ payload }) => payload),
    { unit: hex("50 00000002 0809 08"), result: hex("0809"), huge: hex("50 ffffffff") },
  ),
  release: {
    ...stageRules(async (source) => {
      const first = [utf8("upgrade\n")];
      const prefixed = new ReadableStream({
        async pull(controller) {
          if (first.length > 0) return controller.enqueue(first.pop());
          const { done, value } = await reader.read();
          if (done) controller.close();
          else controller.enqueue(value);
        },
        cancel: (reason) => reader.cancel(reason),
      }, { highWaterMark: 0 });
      const reader = source.getReader();
      const codec = [new sluice.LineDecoderStream(), new sluice.LineEncoderStream()];
      const messages = sluice.framed({ readable: prefixed, writable: collector() }, ...codec);
      await messages.receive();
      return { output: (await messages.release()).readable, [Symbol.dispose]() {} };
    }, { unit: noise(50) }),
    truncation: "the bytes after a release have no format, and so no early end",
    limit: "it holds what the decoder held, within that one's limit",
    sizes: "it takes and reports no size",
  },
  route: {
    ...stageRules((stream) => routed([{ name: "f", stream }]), { unit: noise(50) }),
    async truncation() {
      await using stage = routed([{ name: "f", stream: streamOf(["half"]), size: 8 }]);
      const { values, error } = await drain(stage.output);
      assert.deepEqual([join(values), error instanceof Error], [utf8("half"), true]);
    },
    async limit() {
      await using stage = routed([{ name: "f", bytes: noise(4) }], { maxBytes: 3 });
      assert.equal((await failureOf(stage.output)).code, "LIMIT");
    },
    async control() {
      const source = streamOf(function* () {
        while (true) yield noise(65536);
      }());
      await using stage = routed([{ name: "f", stream: source }]);
      const reader = stage.output.getReader();
      await reader.read();
      await reader.cancel(new Error("enough"));
      await source.cancelled;
      assert.equal((await stage.ends)[1].reason.message, "enough");
    },
    async sizes() {
      let told;
      const route = ({ size }) => (told = size, false);
      await routed([{ name: "f", stream: streamOf([]), size: MAX_SAFE_INTEGER }], { route }).ends;
      assert.equal(told, MAX_SAFE_INTEGER);
    },
  },
  "a Node socket": {
    ...stageRules(nodeSocket, { unit: noise(50) }),
    truncation: IN_NODE,
    limit: IN_NODE,
    order: IN_NODE,
    control: IN_NODE,
    sizes: "it takes and reports no size",
  },
};
