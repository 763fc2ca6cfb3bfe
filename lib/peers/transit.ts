/**
 * Meeting at a magic-wormhole transit relay, which joins two connections that name the same token.
 *
 * ```text
 * please relay TOKEN for side SIDE\n  -->
 *                                     <--  ok\n, once the other end is there
 * milliseconds waited u32, random u32 <->  the same: the one with more is the pairing's responder
 * ```
 *
 * @module
 */

import { causeOf, CutError, NetworkError } from "../errors.ts";
import { type Address, formatAddress } from "../net/address.ts";
import { dial } from "../net/dial.ts";
import type { Port } from "../net/port.ts";
import { numberOf } from "../secure/code.ts";
import { putUint } from "../streams/bytes.ts";
import { abortable, ignore, sleep, within } from "../streams/waiting.ts";

/** A relay may have lost a waiting connection without a word, behind a NAT or a dead link. */
const RENEW_MS = 10_000;
/** Each meeting gives a stranger one guess at the code. */
const MEETING_GAP_MS = 1000;
const ANSWER_MS = 5000;
/** An end that has waited this long was there first, whatever a stranger claims. */
export const LONG_WAIT_MS = 2500;
const OK = "ok\n";

export interface Rendezvous {
  conn: Deno.Conn;
  role: "initiator" | "responder";
}

/** One end's visits to a relay, for one code. */
export class Transit {
  readonly address: Address;
  readonly #token: Promise<string>;
  /** The relay never joins two connections of one side. */
  readonly #side = randomHex(8);
  readonly #timeout: number | undefined;
  #lastMeeting = -Infinity;

  /** `code` is normalized. Only its number reaches the relay. */
  constructor(via: Address, code: string, timeout?: number) {
    this.address = via;
    const text = new TextEncoder().encode(`sluice relay v1 ${numberOf(code)}`);
    this.#token = crypto.subtle.digest("SHA-256", text).then((sum) => new Uint8Array(sum).toHex());
    this.#timeout = timeout;
  }

  /** A relay is silent until both ends are there, as is many another server. So we meet ourselves. */
  async check(signal?: AbortSignal, patience?: number): Promise<void> {
    const token = randomHex(32);
    using first = await this.#request(token, randomHex(8), signal, patience);
    using _second = await this.#request(token, randomHex(8), signal);
    const answer = await within(abortable(readText(first), signal), ANSWER_MS, "it said nothing")
      .catch((error) => {
        signal?.throwIfAborted();
        return causeOf(error);
      });
    if (answer === OK) return;
    const other = answer === "" ? "it hung up" : "it said something else";
    const why = answer.length > OK.length ? answer : other;
    const message = `${formatAddress(this.address)} is not a transit relay: ${why}`;
    throw new NetworkError(message, { reason: "NOT_RELAY" });
  }

  /**
   * Waits for another end. It claims to have waited since `since`, by `performance.now()`.
   * `onReached` is called whenever the relay has taken a request.
   */
  async meet(since: number, signal?: AbortSignal, onReached?: () => void): Promise<Rendezvous> {
    while (true) {
      await sleep(Math.max(0, this.#lastMeeting + MEETING_GAP_MS - performance.now()), signal);
      using undo = new DisposableStack();
      const conn = undo.use(await this.#request(await this.#token, this.#side, signal));
      onReached?.();
      try {
        if (await within(abortable(readText(conn), signal), RENEW_MS, "nobody came") !== OK) {
          continue;
        }
        const agreeing = abortable(agreeRoles(conn, since), signal);
        const role = await within(agreeing, ANSWER_MS, "it said nothing");
        undo.move();
        return { conn, role };
      } catch {
        // Whoever that was has left, or the relay has. The next request tells which.
        signal?.throwIfAborted();
      } finally {
        this.#lastMeeting = performance.now();
      }
    }
  }

  /** The meetings as a port. It fails once the relay has been out of reach for `patience`. */
  asPort(patience: number, onTrouble?: (error?: Error) => void): Port {
    const stop = new AbortController();
    let giveUp: number | undefined;
    const onReached = () => {
      if (giveUp === undefined) return;
      giveUp = undefined;
      onTrouble?.();
    };
    return {
      address: this.address,
      descriptorsEach: 1,
      accept: async () => {
        for (;; await sleep(MEETING_GAP_MS, stop.signal)) {
          try {
            const rendezvous = await this.meet(-Infinity, stop.signal, onReached);
            return { ...rendezvous, address: this.address, relayed: true };
          } catch (error) {
            const [first, now] = [giveUp === undefined, performance.now()];
            if (stop.signal.aborted || now >= (giveUp ??= now + patience)) throw error;
            if (first) onTrouble?.(error as Error);
          }
        }
      },
      [Symbol.dispose]: () => stop.abort(),
    };
  }

  async #request(
    token: string,
    side: string,
    signal?: AbortSignal,
    patience?: number,
  ): Promise<Deno.Conn> {
    const options = { signal, patience, timeout: this.#timeout };
    const conn = await dial(this.address, options).catch((error) => {
      signal?.throwIfAborted();
      throw new NetworkError(`the relay is out of reach: ${error.message}`, {
        reason: "RELAY_DOWN",
      });
    });
    // A failed write shows in the read that follows.
    await conn.write(new TextEncoder().encode(`please relay ${token} for side ${side}\n`)).catch(
      ignore,
    );
    return conn;
  }
}

function randomHex(bytes: number): string {
  return crypto.getRandomValues(new Uint8Array(bytes)).toHex();
}

/** Exactly `count` bytes, and never one more; fewer only at the end. */
async function readUpTo(conn: Deno.Conn, count: number): Promise<Uint8Array> {
  const bytes = new Uint8Array(count);
  let filled = 0;
  for (
    let got: number | null;
    filled < count && (got = await conn.read(bytes.subarray(filled))) !== null;
  ) filled += got;
  return bytes.subarray(0, filled);
}

async function readText(conn: Deno.Conn): Promise<string> {
  return String.fromCharCode(...await readUpTo(conn, OK.length));
}

async function agreeRoles(conn: Deno.Conn, since: number): Promise<Rendezvous["role"]> {
  const ours = crypto.getRandomValues(new Uint8Array(8));
  putUint(ours, 0, 4, Math.floor(Math.min(performance.now() - since, 0xffffffff)));
  await conn.write(ours);
  const theirs = await readUpTo(conn, ours.length);
  if (theirs.length < ours.length) throw new CutError("the meeting", { received: theirs.length });
  return ours.toHex() > theirs.toHex() ? "responder" : "initiator";
}
