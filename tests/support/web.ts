import { text, utf8 } from "./bytes.ts";
import { listening } from "./cli.ts";
import { connect } from "./system.ts";

/** Starts the command with `--web`. It then has its `url` and `path`. */
export async function web(args, options) {
  const process = await listening([...args, "--web"], options);
  const [url, path] = await process.until(/https?:\/\/[^/]+(\/[a-z-]+\/)/);
  return Object.assign(process, { url, path });
}

/** Writes a request exactly as it is given, which `fetch` would not. */
export async function rawRequest(port, method, path, headers = {}, body = "") {
  const conn = await connect(port);
  const lines = Object.entries({ host: "here", ...headers }).map(([name, value]) =>
    `${name}: ${value}\r\n`
  );
  await conn.write(utf8(`${method} ${path} HTTP/1.1\r\n${lines.join("")}\r\n${body}`));
  return {
    conn,
    async status() {
      const bytes = new Uint8Array(12);
      await conn.read(bytes);
      return Number(text(bytes).slice(9));
    },
    [Symbol.dispose]: () => conn[Symbol.dispose](),
  };
}

export async function statusOf(...args) {
  using request = await rawRequest(...args);
  return await request.status();
}

export async function ask(url, init) {
  const response = await fetch(url, init);
  return { status: response.status, headers: response.headers, text: await response.text() };
}

export const put = (url, body, headers) => ask(url, { method: "PUT", body, headers });

/** Ways to name something one folder up. */
export const ESCAPES = [
  "../",
  "%2e%2e/",
  ".%2E/",
  "..%2f",
  "%2e%2e%2F",
  "d/../../",
  "./../",
  "/../",
  "..%00/",
  "%c0%ae%c0%ae/",
  "d/%2e%2e%2f%2e%2e%2f",
];
