import { ByteReader, toDuplex } from "../../mod.ts";
import { text, utf8 } from "./bytes.ts";
import { listen } from "./system.ts";

/** Serves on loopback until disposed of. `handle` gets each connection as a duplex. */
export function tcpServer(handle) {
  const listener = listen();
  const conns = [];
  const tasks = [];
  const accepting = (async () => {
    for await (const conn of listener) {
      conns.push(conn);
      tasks.push(
        Promise.resolve(handle(toDuplex(conn), conn)).catch(() => {}).finally(() =>
          conn[Symbol.dispose]()
        ),
      );
    }
  })();
  return {
    port: listener.addr.port,
    async [Symbol.asyncDispose]() {
      listener.close();
      await accepting;
      for (const conn of conns) conn[Symbol.dispose]();
      await Promise.all(tasks);
    },
  };
}

export const STALL = Symbol("wait until the client hangs up");

/** `respond(request, count)` gives the raw parts of each answer. Requests are kept in `requests`. */
export function httpServer(respond) {
  const requests = [];
  const server = tcpServer(async ({ readable, writable }) => {
    const reader = new ByteReader(readable);
    const [first, ...lines] = text(await reader.readUntil("\r\n\r\n")).split("\r\n");
    const request = {
      path: first.split(" ")[1],
      headers: new Headers(lines.map((line) => line.split(/: (.*)/, 2))),
    };
    const writer = writable.getWriter();
    for (const part of respond(request, requests.push(request) - 1)) {
      if (part === STALL) await reader.atEnd();
      else await writer.write(typeof part === "string" ? utf8(part) : part);
    }
  });
  return Object.assign(server, {
    requests,
    url: (path = "/file") => `http://127.0.0.1:${server.port}${path}`,
  });
}

export function head(status, headers = {}) {
  const fields = Object.entries({ connection: "close", ...headers }).map(([name, value]) =>
    `${name}: ${value}\r\n`
  );
  return `HTTP/1.1 ${status}\r\n${fields.join("")}\r\n`;
}

/** Answers as a server with ranges does, but sends at most `upTo` bytes of the body. */
export function ranged({ headers }, body, { etag = '"v1"', upTo = Infinity } = {}) {
  const start = headers.get("if-range") === etag ? Number(/\d+/.exec(headers.get("range"))) : 0;
  const range = start > 0 &&
    { "content-range": `bytes ${start}-${body.length - 1}/${body.length}` };
  return [
    head(range ? "206 Partial" : "200 OK", {
      etag,
      "content-length": body.length - start,
      ...range,
    }),
    body.subarray(start, start + upTo),
  ];
}
