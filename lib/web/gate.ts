/**
 * Admission by a secret in the path, and the one place where a URL becomes names.
 *
 * @module
 */

import { createHash, timingSafeEqual } from "node:crypto";
import { isLonger, isPlainName, MAX_DEPTH, MAX_PATH_BYTES } from "../files/names.ts";
import { tell } from "../io/callbacks.ts";
import { addressOf } from "../net/address.ts";
import { generateCode } from "../secure/code.ts";
import { GuessGate } from "../secure/guess_gate.ts";
import { checkPositive, type OptionKinds } from "../streams/arguments.ts";
import { Deadline } from "../streams/waiting.ts";
import { answer, line, Rejection } from "./answers.ts";

/** Options that {@link receiveHandler} and {@link sendHandler} share. */
export interface WebOptions {
  /** Where in your server it lives, with a slash at each end. Default: "/". */
  base?: string;
  /**
   * The step of the path that admits a client: 8 or more letters, digits and hyphens. `false` is
   * for a server that has its own check. Default: three fresh words.
   */
  secret?: string | false;
  /** Milliseconds that a client may stall. Default: 60,000. */
  idleTimeout?: number;
  /** Limits the rate of each request. Default: no limit. */
  bytesPerSecond?: number;
  /** Breaks off whatever is under way, and refuses all later requests. */
  signal?: AbortSignal;
  /** Told of a request that was turned away, with the client's host. */
  onRejected?: (client: string, message: string) => void;
}

export const WEB_OPTIONS: OptionKinds<WebOptions> = {
  base: "string",
  secret: ["string", "false"],
  idleTimeout: "number",
  bytesPerSecond: "number",
  signal: "signal",
  onRejected: "function",
};

/** Answers requests, as `Deno.serve` asks. Give it `info`, or all clients count as one host. */
export interface WebHandler {
  /** Answers one request. Anything outside `path` is a 404. */
  (
    request: Request,
    info?: { remoteAddr: Deno.Addr; completed?: Promise<void> },
  ): Promise<Response>;
  /** The path of the page, secret included. It ends with a slash. */
  readonly path: string;
}

/** A request that has been admitted. */
export interface Visit {
  request: Request;
  client: string;
  /** The names below the page, each a plain step. */
  steps: string[];
  query: URLSearchParams;
  /** Set if the link lacks its last slash, without which a page's own links lead astray. */
  redirect?: Response;
  /** Settles when the server has written the whole answer, if it tells. */
  completed(): Promise<void> | undefined;
}

/** A guess that has had no turn by then is sent away unchecked. */
const TURN_MS = 10_000;
const SECRET = /^[\w-]{8,}$/;

/** Puts `serve` behind the secret. */
export async function gated(
  options: WebOptions,
  serve: (visit: Visit) => Response | Promise<Response>,
): Promise<WebHandler> {
  const { base = "/", secret = await generateCode(), signal, onRejected } = options;
  if (!/^\/([\w~.-]+\/)*$/.test(base)) {
    throw new RangeError('base is a path with a slash at each end, as "/inbox/"');
  }
  if (secret !== false && !SECRET.test(secret)) {
    throw new RangeError("secret needs 8 or more letters, digits and hyphens");
  }
  checkPositive("idleTimeout", options.idleTimeout ?? 1);
  checkPositive("bytesPerSecond", options.bytesPerSecond ?? 1);
  const path = secret ? `${base}${secret}/` : base;
  const pass = `sluice=${crypto.randomUUID()}`;

  /** A right guess waits its turn too, or the wait would tell. So a browser that is in gets a pass. */
  const isRight = async (guess: string, { headers }: Request, client: string) => {
    if (!secret) return true;
    // A browser asks for /favicon.ico and the like, and that is no guess.
    if (!SECRET.test(guess)) return false;
    if (headers.get("cookie")?.split(/;\s*/).some((cookie) => isSame(cookie, pass))) {
      return isSame(guess, secret);
    }
    const turn = new Deadline(TURN_MS, "no turn", signal);
    try {
      return await GuessGate.check(path, client, () => isSame(guess, secret), turn.signal);
    } catch {
      throw new Rejection(429, "too many wrong addresses are being tried", { "retry-after": "1" });
    } finally {
      turn.clear();
    }
  };

  // `Deno.serve` passes only as many arguments as a handler declares.
  const handle = async (request: Request, info?: Parameters<WebHandler>[1]) => {
    const client = info && "hostname" in info.remoteAddr
      ? addressOf(info.remoteAddr).host
      : "unknown";
    // Not `new URL`, which would quietly resolve `..`.
    const [, asked, query] = /^(?:\w+:\/\/[^/]*)?([^?]*)\??(.*)$/s.exec(request.url)!;
    const guess = asked.slice(base.length).split("/")[0];
    try {
      if (signal?.aborted) throw new Rejection(503, "it has stopped");
      if (!`${asked}/`.startsWith(base) || !await isRight(guess, request, client)) {
        const message = "there is nothing at this address";
        if (!SECRET.test(guess)) return line(404, message);
        throw new Rejection(404, message);
      }
      // A proxy may have put us under a prefix, so neither the redirect nor the cookie names a path.
      const location = `${path.split("/").at(-2)}/${query && `?${query}`}`;
      const response = await serve({
        request,
        client,
        steps: stepsIn(asked.slice(path.length)),
        query: new URLSearchParams(query),
        redirect: asked.length < path.length ? answer(308, null, { location }) : undefined,
        completed: () => info?.completed,
      });
      if (secret && asked === path) {
        response.headers.set("set-cookie", `${pass}; HttpOnly; SameSite=Strict`);
      }
      return response;
    } catch (error) {
      if (!(error instanceof Rejection)) throw error;
      if (error.status !== 429) tell(onRejected, client, error.message);
      return line(error.status, error.message, error.headers);
    }
  };
  return Object.assign(handle, { path });
}

function isSame(a: string, b: string): boolean {
  const digest = (text: string) => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(a), digest(b));
}

function stepsIn(path: string): string[] {
  if (path === "") return [];
  let steps: string[];
  try {
    steps = path.replace(/\/$/, "").split("/").map(decodeURIComponent);
  } catch {
    throw new Rejection(400, "the name is not percent-encoded UTF-8");
  }
  const objection = objectionTo(steps, path);
  if (objection) throw objection;
  return steps;
}

/** Why `steps` are no path that a client may name, if so. `written` is how it has spelled them. */
export function objectionTo(steps: string[], written: string): Rejection | undefined {
  if (!steps.every((step) => isPlainName(step) && step.isWellFormed())) {
    return new Rejection(400, `the name "${written.slice(0, 200)}" is unsafe`);
  }
  if (steps.length > MAX_DEPTH || isLonger(steps.join("/"), MAX_PATH_BYTES)) {
    return new Rejection(414, `a path may have ${MAX_PATH_BYTES} bytes and ${MAX_DEPTH} levels`);
  }
}
