import { formatAddress, isLoopback, isWildcard } from "../../net/address.ts";
import { isExposed } from "../../net/bind.ts";
import { relay } from "../../net/relay.ts";
import { connect } from "../../peers/connect.ts";
import { listen } from "../../peers/listen.ts";
import { UsageError } from "../args/usage.ts";
import { describe, listeningAddress, requireNoCode, serveEach } from "../connect/listening.ts";
import type { Context } from "../context.ts";
import { formatSize } from "../units.ts";

export async function run({ flags, report, signal }: Context): Promise<void> {
  if ((flags.port ?? flags.host?.port) === undefined) throw new UsageError("relay needs --port N");
  if (flags.to?.port === undefined) throw new UsageError("relay needs --to HOST:PORT");
  const target = { host: flags.to.host, port: flags.to.port };
  const wanted = listeningAddress(flags);
  const exposed = isExposed(wanted.host);
  if (exposed) requireNoCode("a relay", flags);
  const onTrouble = report.cautionFull;
  await using listener = await listen({ ...wanted, code: false, signal, onTrouble });
  const address = { host: listener.host, port: listener.port };
  const here = target.host.replace(/^localhost$/i, "127.0.0.1") === address.host ||
    (isWildcard(address.host) && isLoopback(target.host));
  if (here && target.port === address.port) throw new UsageError("--to is the relay itself");

  report.event("listening", address);
  report.say(`Listening on ${describe(address)}, and relaying to ${formatAddress(target)}.`);
  if (exposed) report.caution("No code: anyone who can reach this port reaches the target.");
  await serveEach(listener, async (peer) => {
    const client = formatAddress(peer);
    await using server = await connect({ ...target, signal, timeout: flags.timeout });
    const options = { signal, idleTimeout: flags.timeout, bytesPerSecond: flags["limit-rate"] };
    const { forward, backward } = await relay(peer, server, options);
    report.event("done", { bytes: forward + backward, files: 0, forward, backward, client });
    report.say(`${client}: ${formatSize(forward)} to the target, ${formatSize(backward)} back.`);
  }, (error, client) => signal.aborted || report.fail(error, client));
  signal.throwIfAborted();
}
