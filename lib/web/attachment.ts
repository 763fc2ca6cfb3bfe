/**
 * The answer that carries a file or a zip, and what becomes of it.
 *
 * @module
 */

import { NetworkError } from "../errors.ts";
import { release } from "../streams/socket.ts";
import { Pacer } from "../streams/throttle_stream.ts";
import { Deadline, DEFAULT_TIMEOUT_MS, follow, ignore, onAbort } from "../streams/waiting.ts";
import { answer } from "./answers.ts";
import type { Visit, WebOptions } from "./gate.ts";

/** One answer with the bytes of a file or a zip. */
export interface WebDownload {
  /** The client's host. */
  readonly client: string;
  /** The file's path in the offer, or the zip's name. */
  readonly path: string;
  /** The length of the answer. */
  readonly bytes: number;
  /** Resolves when the server has written the last byte, which is no proof of arrival. It need not be awaited. */
  readonly result: Promise<void>;
}

interface Body {
  path: string;
  bytes: number;
  chunks: AsyncGenerator<Uint8Array>;
  headers: Record<string, string>;
}

type Options = WebOptions & { onDownload(download: WebDownload): void };

/** Always an attachment: a file that ran as a page could read the secret. */
export function attach(visit: Visit, status: number, body: Body, options: Options): Response {
  const [{ request, client }, { path, bytes, headers }] = [visit, body];
  const name = path.slice(path.lastIndexOf("/") + 1);
  const ascii = name.replace(/[^ -~]|["\\%]/g, "_");
  const percent = (character: string) => `%${character.charCodeAt(0).toString(16)}`;
  const encoded = encodeURIComponent(name).replace(/['()*]/g, percent);
  const served = request.method === "HEAD" ? undefined : pulled(body, visit, options);
  if (served) {
    const download = { client, path, bytes, result: served.result };
    Promise.try(() => options.onDownload(download)).catch(served.fail);
  }
  return answer(status, served?.stream ?? null, {
    "content-type": "application/octet-stream",
    "content-length": `${bytes}`,
    "content-disposition": `attachment; filename="${ascii}"; filename*=UTF-8''${encoded}`,
    ...headers,
  });
}

/** Reads on demand, and lets go of the files when the client leaves or stalls. */
function pulled({ chunks, bytes }: Body, visit: Visit, options: WebOptions) {
  const { idleTimeout = DEFAULT_TIMEOUT_MS, bytesPerSecond, signal } = options;
  if (bytes === 0) return { stream: null, result: Promise.resolve(), fail: ignore };
  const { promise: result, resolve, reject } = Promise.withResolvers<void>();
  const pacer = bytesPerSecond === undefined ? undefined : new Pacer(bytesPerSecond);
  const stop = new AbortController();
  const hungUp = () => stop.abort(new NetworkError("the client hung up"));
  let controller!: ReadableStreamDefaultController<Uint8Array>;
  let idle: Deadline | undefined;
  const wait = () => {
    idle = new Deadline(idleTimeout, "the client took nothing");
    follow(idle.signal, stop);
  };
  const stream = new ReadableStream<Uint8Array>({
    start: (given) => void (controller = given),
    async pull() {
      idle!.clear();
      try {
        const { value } = await chunks.next();
        await pacer?.spend(value.length, stop.signal);
        controller.enqueue(value);
        // A server that knows the length may never ask for the end.
        if ((bytes -= value.length) > 0) return wait();
        controller.close();
        await chunks.return(undefined);
        // The server still holds the last bytes, and they are lost if the program ends.
        wait();
        Promise.resolve(visit.completed()).then(resolve, hungUp);
      } catch (error) {
        stop.abort(error);
      }
    },
    cancel: hungUp,
  }, { highWaterMark: 0 });
  wait();
  onAbort(stop.signal, () => {
    controller.error(stop.signal.reason);
    chunks.return(undefined).finally(() => reject(stop.signal.reason));
  });
  const link = follow(signal, stop);
  result.catch(ignore).finally(() => (idle!.clear(), release(link)));
  return { stream, result, fail: (error: unknown) => stop.abort(error) };
}
