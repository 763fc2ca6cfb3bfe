// A proxy that delays each direction without limiting its rate: PORT TARGET_PORT MILLISECONDS.

import { relay, toDuplex } from "../../mod.ts";

const [port, target, delay] = Deno.args.map(Number);

function delayed(conn: Deno.Conn) {
  const { readable, writable } = toDuplex(conn);
  const stamp = new TransformStream<Uint8Array, [number, Uint8Array?]>(
    {
      transform: (chunk, out) => out.enqueue([performance.now() + delay, chunk]),
      // The end of a direction takes as long as its bytes.
      flush: (out) => out.enqueue([performance.now() + delay]),
    },
    undefined,
    { highWaterMark: 10_000 },
  );
  const hold = new TransformStream<[number, Uint8Array?], Uint8Array>({
    async transform([due, chunk], out) {
      if (due > performance.now()) {
        await new Promise((end) => setTimeout(end, due - performance.now()));
      }
      if (chunk) out.enqueue(chunk);
    },
  });
  return { readable: readable.pipeThrough(stamp).pipeThrough(hold), writable };
}

for await (const client of Deno.listen({ hostname: "127.0.0.1", port })) {
  relay(delayed(client), delayed(await Deno.connect({ port: target }))).catch(console.error);
}
