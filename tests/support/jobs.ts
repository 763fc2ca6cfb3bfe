import { connect, listen, receive, send } from "../../mod.ts";
import { badLink } from "./bad_link.ts";

/**
 * Runs a transfer with `reconnect` at both ends, over a link with the faults of `faultOf`. Each end
 * gives `{ result }` or `{ error }`, and what it `lost`. With `pulls`, the receiver dials.
 */
export async function overBadLink(sources, output, faultOf, options = {}) {
  const { code, pulls, within = 20_000, idleTimeout, sending, receiving, meanwhile } = options;
  await using listener = await listen({ port: 0, code, shutdownTimeout: 0 });
  await using link = badLink(listener.port, faultOf);
  const dial = (signal) => connect({ port: link.port, code, signal, timeout: options.pairing });
  const run = async (opening, through, sends) => {
    const lost = [];
    const reconnect = { within, through, onLost: (error) => lost.push(error) };
    try {
      await using peer = await opening;
      const result = sends
        ? await send(peer, sources, { reconnect, idleTimeout, ...sending })
        : await receive(peer, { reconnect, idleTimeout, output, ...receiving });
      return { result, lost };
    } catch (error) {
      return { error, lost };
    }
  };
  const gone = new AbortController();
  const dialler = run(dial(), dial, !pulls).finally(() => gone.abort());
  const waiter = run(listener.accept({ signal: gone.signal }), listener, pulls);
  const [ends] = await Promise.all([Promise.all([dialler, waiter]), meanwhile?.(listener)]);
  const [sender, receiver] = pulls ? ends.toReversed() : ends;
  const codes = [sender, receiver].map(({ error }) => error && (error.code ?? "OTHER"));
  return { sender, receiver, codes, struck: link.struck, passed: link.passed };
}
