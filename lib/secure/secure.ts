import { Connection } from "../net/connection.ts";
import {
  checkChoice,
  checkOptions,
  checkPositive,
  type OptionKinds,
} from "../streams/arguments.ts";
import { ByteSource } from "../streams/byte_source.ts";
import type { Duplex } from "../streams/byte_streams.ts";
import { duplexOf } from "../streams/ends.ts";
import { passFailures } from "../streams/failures.ts";
import { controlsOf, offerClose } from "../streams/controls.ts";
import { fastPathsOf } from "../streams/fast_paths.ts";
import { abortable, follow, ignore, lazily, within } from "../streams/waiting.ts";
import { normalizeCode } from "./code.ts";

/** Options for {@link secure}. */
export interface SecureOptions {
  /** The end that dialled initiates. A responder allows one wrong guess a second at its code. */
  role: "initiator" | "responder";
  /** Milliseconds that the pairing may take. Default: 10,000. */
  timeout?: number;
  /** Stops the pairing. It has no effect on the duplex that results. */
  signal?: AbortSignal;
  /** Who the initiator is, so that guessers wait behind others. Default: a socket's address. */
  client?: string;
}

const OPTIONS: OptionKinds<SecureOptions> = {
  role: "string",
  timeout: "number",
  signal: "signal",
  client: "string",
};

/** Loads the cryptography, which programs that never pair do not pay for. */
export const loadPairing: () => Promise<
  [typeof import("./handshake.ts"), typeof import("./records.ts")]
> = lazily(() => Promise.all([import("./handshake.ts"), import("./records.ts")]));

/**
 * Turns a duplex and a shared code into a private duplex. It resolves once both ends have proved
 * that they hold the code; a wrong one is a `RefusedError`, and closes the connection. After that,
 * a changed byte is a `CorruptError` and a cut is a `TruncatedError`. Letter case in the code does
 * not matter, spaces equal hyphens, and it needs 8 characters besides those.
 *
 * @example
 * ```ts
 * import { secure } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const [client, server] = await Promise.all([
 *   secure(await Deno.connect({ port: listener.addr.port }), "Orbit Maple Tide", { role: "initiator" }),
 *   secure(await listener.accept(), "orbit-maple-tide", { role: "responder" }),
 * ]);
 * await new Blob(["private"]).stream().pipeTo(client.writable);
 * assert.equal(await new Response(server.readable).text(), "private");
 * await server.writable.close();
 * await client.readable.cancel();
 * ```
 */
export async function secure(
  peer: Duplex | Deno.Conn,
  code: string,
  options: SecureOptions,
): Promise<Duplex<Uint8Array<ArrayBuffer>>> {
  options = checkOptions(options, '{ role: "initiator" }', OPTIONS);
  checkPositive("timeout", options.timeout ?? Infinity);
  return await pair(peer, code, options, { awaitsEnd: true });
}

/** As {@link secure}. Without `awaitsEnd`, the owner of the socket reads it to its end. */
export async function pair(
  peer: Duplex | Deno.Conn,
  code: string,
  options: SecureOptions,
  ending: { awaitsEnd: boolean },
): Promise<Duplex<Uint8Array<ArrayBuffer>>> {
  const role = checkChoice("role", options.role, ["initiator", "responder"]);
  const { timeout = 10_000 } = options;
  const { remoteAddr, remoteAddress } = Object(peer);
  const { client = remoteAddr?.hostname ?? remoteAddress ?? "" } = options;
  code = normalizeCode(code);

  const { readable, writable } = duplexOf(peer);
  const source = new ByteSource(readable, { reuse: true });
  const writer = writable.getWriter();
  const direct = fastPathsOf(writable).takeWrite?.();
  const stop = new AbortController();
  using _link = follow(options.signal, stop);
  try {
    const [{ handshake }, { opening, sealing }] = await loadPairing();
    const pairing = handshake({ source, writer, code, role, client, signal: stop.signal });
    const keys = await within(abortable(pairing, stop.signal), timeout, "pairing got no answer");
    const opened = opening(source, keys.receiving, ending);
    const sealed = sealing(writable, { writer, direct }, keys.sending);
    passFailures(opened, controlsOf(readable).onReading);
    offerClose(
      writable,
      () => controlsOf(sealed).ending!.finish(sealed, { overridesLock: false }),
    );
    const duplex = { readable: opened, writable: sealed };
    return Connection.attach(duplex, { paired: true, arrived: () => source.arrived });
  } catch (error) {
    stop.abort(error);
    source.cancel(error).catch(ignore);
    writer.abort(error).catch(ignore);
    throw error;
  }
}
