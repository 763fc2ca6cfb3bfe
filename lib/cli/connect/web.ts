/**
 * The server behind `--web`, and the lines that say where it is.
 *
 * @module
 */

import { isDualStack } from "../../files/system.ts";
import { attempt } from "../../io/system_errors.ts";
import { type Address, addressOf, formatAddress, isLoopback, LOOPBACK } from "../../net/address.ts";
import { BACKLOG, orIpv4, type TlsIdentity } from "../../net/bind.ts";
import { ignore, waitAtMost } from "../../streams/waiting.ts";
import type { WebHandler, WebOptions } from "../../web/gate.ts";
import { tlsIdentity } from "../args/certificates.ts";
import type { Flags } from "../args/flags.ts";
import { checksOf } from "../commands/streams.ts";
import type { Context } from "../context.ts";
import { qrLines } from "../output/qr.ts";
import type { Report } from "../output/report.ts";
import {
  describe,
  followAddress,
  isOffline,
  listeningAddress,
  OFFLINE,
  reachableAt,
} from "./listening.ts";

/** How long the last answers have to leave. A client that stalls cannot hold the end up. */
const CLOSING_MS = 1000;

/** The options that both handlers take. */
export function webOptions(flags: Flags, report: Report, signal: AbortSignal): WebOptions {
  const { idleTimeout, bytesPerSecond } = checksOf(flags);
  return { signal, idleTimeout, bytesPerSecond, onRejected: report.rejected };
}

/** Listens, and prints the URL. `curl` gives the line for a terminal at the other end. */
export async function serveWeb(
  handler: WebHandler,
  curl: (url: string) => string,
  { flags, report, wait }: Pick<Context, "flags" | "report" | "wait">,
): Promise<AsyncDisposable> {
  const tls = await tlsIdentity(flags);
  const servers = serveOn(listeningAddress(flags), tls, async (request, info) => {
    const response = await handler(request, info);
    // Only one who has the link gets an answer that is no error.
    if (response.status < 400) wait.arrived();
    return freeingChunks(response);
  });
  const address = addressOf(servers[0].addr);
  const link = () => {
    const reachable = reachableAt(address) ?? { ...address, host: LOOPBACK };
    return `${tls ? "https" : "http"}://${formatAddress(reachable)}${handler.path}`;
  };
  const show = async (url: string) => {
    report.tell(`  ${url}`);
    if (report.interactive && !report.quiet) report.picture(await qrLines(url));
    report.say(`Or run: ${curl(url)}`);
  };
  const [where, offline] = [`Listening on ${describe(address)}.`, isOffline(address)];
  const following = followAddress(address, report, () => show(link()));
  report.event("listening", { ...address, url: link() });
  report.say(offline ? where : `${where} Open this in a browser:`);
  if (offline) report.caution(OFFLINE);
  else await show(link());
  if (isLoopback(address.host)) {
    report.say("Only this machine can reach it. For a phone, add --lan.");
  } else if (!tls) {
    const risk = "others on the network can read the files and the link";
    report.caution(`This connection is not encrypted: ${risk}.`);
  }
  const shutDown = () => Promise.all(servers.map((server) => server.shutdown()));
  return {
    [Symbol.asyncDispose]() {
      following[Symbol.dispose]();
      return waitAtMost(shutDown(), CLOSING_MS);
    },
  };
}

function serveOn(address: Address, tls: TlsIdentity | undefined, handler: Deno.ServeHandler) {
  // Deno would print the error of a download that breaks off, which the handler has reported.
  const onError = () => new Response(null, { status: 500 });
  const on = (hostname: string, port: number) =>
    Deno.serve(
      { hostname, port, ...tls, tcpBacklog: BACKLOG, onListen: ignore, onError },
      handler,
    );
  return attempt(`listen on ${formatAddress(address)}${tls ? " with TLS" : ""}`, () => {
    const first = orIpv4(address.host, (host) => on(host, address.port));
    const { host, port } = addressOf(first.addr);
    return host !== "::" || isDualStack() ? [first] : [first, on("0.0.0.0", port)];
  });
}

/**
 * Frees each chunk of a download once the server has asked for the next. Left to the collector, they
 * pile up to 100 MiB. The handler cannot do this itself, as another caller may keep its chunks.
 */
function freeingChunks(response: Response): Response {
  if (!response.headers.has("content-disposition") || !response.body) return response;
  const reader = response.body.getReader();
  let last: ArrayBuffer | undefined;
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      last?.transfer(0);
      const { done, value } = await reader.read();
      if (done) return controller.close();
      last = value.buffer;
      controller.enqueue(value);
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
  return new Response(body, response);
}
