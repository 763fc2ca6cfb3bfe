import { copy } from "../lib/io/copy.ts";
import { streamOf } from "./chunks.ts";

// `Deno.bench` awaits a function only if it is declared `async`.

const chunks: Uint8Array[] = Array(10_000).fill(new Uint8Array(1460));

let group = "10,000 chunks in memory: what counting and guarding cost";
Deno.bench("copy", { group, baseline: true }, async () => {
  await copy(streamOf(chunks), new WritableStream());
});
Deno.bench("bare pipeTo", { group }, async () => {
  await streamOf(chunks).pipeTo(new WritableStream());
});

// These need `deno bench -A`, and show as ignored without it.
const ignore = (["net", "read", "write"] as const)
  .some((name) => Deno.permissions.querySync({ name }).state !== "granted");
const blocks: Uint8Array[] = Array(128).fill(new Uint8Array(2 ** 20));

async function receiveWith(save: (conn: Deno.Conn, file: Deno.FsFile) => Promise<unknown>) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  using client = await Deno.connect({ port: listener.addr.port });
  using conn = await listener.accept();
  const path = await Deno.makeTempFile();
  await Promise.all([
    copy(streamOf(blocks), client),
    save(conn, await Deno.open(path, { write: true })),
  ]);
  const { size } = await Deno.stat(path);
  await Deno.remove(path);
  if (size !== 128 * 2 ** 20) throw new Error(`got ${size} bytes`);
}

group = "128 MiB from a socket to a file, in one process";
Deno.bench("copy", { group, ignore, baseline: true }, async () => {
  await receiveWith(copy);
});
Deno.bench(
  "bare pipeTo",
  { group, ignore },
  async () => {
    await receiveWith((conn, file) => conn.readable.pipeTo(file.writable));
  },
);
