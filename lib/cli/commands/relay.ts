import { addressOf, formatAddress, isLoopback, isWildcard } from "../../net/address.ts";
import { dial } from "../../net/dial.ts";
import { listen, serve } from "../../net/listen.ts";
import { relay } from "../../net/relay.ts";
import type { Context } from "../context.ts";
import { describe, listeningAddress, requireNoCode } from "../listening.ts";
import { formatSize } from "../units.ts";
import { UsageError } from "../usage.ts";

export async function run(context: Context): Promise<void> {
  const { flags, report, signal } = context;
  if ((flags.port ?? flags.host?.port) === undefined) throw new UsageError("relay needs --port N");
  if (flags.to?.port === undefined) throw new UsageError("relay needs --to HOST:PORT");
  const target = { host: flags.to.host, port: flags.to.port };
  using listener = listen(listeningAddress(flags));
  const address = addressOf(listener.addr);
  const here = target.host.replace(/^localhost$/i, "127.0.0.1") === address.host ||
    (isWildcard(address.host) && isLoopback(target.host));
  if (here && target.port === address.port) throw new UsageError("--to is the relay itself");
  const exposed = !isLoopback(address.host);
  if (exposed) requireNoCode("a relay", context);

  report.event("listening", address);
  report.say(`Listening on ${describe(address)}, and relaying to ${formatAddress(target)}.`);
  if (exposed) report.caution("No code: anyone who can reach this port reaches the target.");
  await serve<Deno.Conn>(listener, {
    signal,
    admit: (conn) => conn,
    onRejected: (client, error) => report.fail(error, formatAddress(client)),
    async handle(conn, from) {
      const client = formatAddress(from);
      try {
        using server = await dial(target, { signal, timeout: flags.timeout });
        const options = { signal, idleTimeout: flags.timeout, bytesPerSecond: flags["limit-rate"] };
        const { forward, backward } = await relay(conn, server, options);
        report.event("done", { bytes: forward + backward, files: 0, forward, backward, client });
        report.say(
          `${client}: ${formatSize(forward)} to the target, ${formatSize(backward)} back.`,
        );
      } catch (error) {
        if (!signal.aborted) report.fail(error, client);
      }
    },
  });
  signal.throwIfAborted();
}
