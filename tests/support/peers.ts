import { connect, listen } from "../../mod.ts";
import { certificate, installed, tempFolder } from "./system.ts";

const code = "orbit-maple-tide";

async function tlsAt(host) {
  using temp = tempFolder();
  const files = await certificate(temp, "server");
  const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
  return [{ host, code: false, tls: { cert, key } }, { tls: { ca: cert } }];
}

/** For each kind of connection, the options of `listen` and of `connect`. */
const WAYS = {
  plain: () => [{}, {}],
  "with a code": () => [{ code }, { code }],
  "with TLS": () => tlsAt("127.0.0.1"),
  // Bound beyond loopback, TLS passes through a second socket. It is still dialled on loopback.
  "with TLS behind a front": () => tlsAt("0.0.0.0"),
};

/** Adds a test for each way. `body` gets a function that listens, whose result has `dial`. */
export function testEachWay(name, body) {
  for (const [way, options] of Object.entries(WAYS)) {
    const ignore = way.includes("TLS") && !installed("openssl");
    Deno.test(`${way}: ${name}`, { ignore }, async () => {
      const [listening, dialling] = await options();
      await body(async (more) => {
        const listener = await listen({ port: 0, shutdownTimeout: 0, ...listening, ...more });
        return { ...listener, dial: () => connect({ port: listener.port, ...dialling }) };
      }, { coded: "code" in dialling });
    });
  }
}

/** A listener with one connection. Disposal hangs up both of its ends. */
export async function connected(open, options) {
  const listener = await open(options);
  const [client, server] = [await listener.dial(), await listener.accept()];
  return {
    listener,
    client,
    server,
    async [Symbol.asyncDispose]() {
      await Promise.all([client, server].map((peer) => peer[Symbol.asyncDispose]()));
      await listener.close();
    },
  };
}

/** Makes `performance.now` jump when told, until disposed of. Timers are not affected. */
export function skippingClock() {
  const now = performance.now.bind(performance);
  let skipped = 0;
  performance.now = () => now() + skipped;
  return {
    /** Waits for `work`, and meanwhile lets a second pass in each millisecond. */
    async during(work) {
      const timer = setInterval(() => skipped += 1000, 1);
      return await work.finally(() => clearInterval(timer));
    },
    [Symbol.dispose]: () => delete performance.now,
  };
}
