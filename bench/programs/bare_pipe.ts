/**
 * The floor for a pipe: one read and one write at a time, with no streams, packets or checks.
 *
 *     bare_pipe.ts send|receive PORT
 *
 * @module
 */

const [role, port] = Deno.args;
const address = { hostname: "127.0.0.1", port: Number(port) };
using conn = await (role === "send" ? Deno.connect(address) : Deno.listen(address).accept());
const [from, to] = role === "send" ? [Deno.stdin, conn] : [conn, Deno.stdout];
const buffer = new Uint8Array(512 * 1024);
for (let count; (count = await from.read(buffer)) !== null;) {
  for (let at = 0; at < count;) at += await to.write(buffer.subarray(at, count));
}
