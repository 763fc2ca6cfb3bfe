import { SluiceError } from "../../errors.ts";
import { LengthPrefixEncoderStream } from "../../framing/length_prefix.ts";
import { isLoopback } from "../../net/address.ts";
import { listenDatagrams } from "../../net/datagrams.ts";
import { onAbort, within } from "../../streams/waiting.ts";
import { givenCode } from "../code.ts";
import type { Context } from "../context.ts";
import { Job } from "../job.ts";
import { describe, listeningAddress, requireNoCode } from "../listening.ts";
import { checkOutput } from "../output.ts";
import { copyChecked, openNameless, shownOutput } from "../streams.ts";
import { plural } from "../units.ts";
import { forbid, UsageError } from "../usage.ts";

/** UDP has no end of its own, so Ctrl-C and `--timeout` are how a capture is finished. */
export async function run(context: Context): Promise<void> {
  const { flags, report, signal } = context;
  forbid(
    flags,
    ["from", "find", "via", "reconnect", "keep", "no-raw", "tls", "tls-ca", "tls-cert", "tls-key"],
    "does not work with --udp",
  );
  if (await givenCode(context)) throw new UsageError("--udp cannot use the code that was given");
  checkOutput(flags.output ?? ".", context);
  using socket = await listenDatagrams(listeningAddress(flags));
  const address = { host: socket.host, port: socket.port };
  const exposed = !isLoopback(address.host);
  if (exposed) requireNoCode("--udp", context);
  const output = await openNameless(context);
  report.event("listening", address);
  report.say(`Listening for UDP on ${describe(address)}. Ctrl-C finishes the file.`);
  if (exposed) report.caution("No code: anyone who can reach this port gets in, unencrypted.");

  using _end = onAbort(signal, socket.close);
  let datagrams = 0;
  const datagramsIn = socket.readable.getReader();
  const payloads = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const reading = datagramsIn.read();
      await within(reading, flags.timeout, "no datagram came").catch(socket.close);
      const { done, value } = await reading;
      if (done) return controller.close();
      datagrams++;
      controller.enqueue(value.data);
    },
  }, { highWaterMark: 0 });
  const readable = payloads.pipeThrough(new LengthPrefixEncoderStream());

  const job = new Job(report);
  const patient = {
    ...context,
    flags: { ...flags, timeout: undefined },
    signal: new AbortController().signal,
  };
  const result = await copyChecked({ readable }, output, job, patient);
  const { dropped } = socket;
  job.done({ ...result, verified: false, datagrams, dropped }, {
    verb: `Received ${plural(datagrams, "datagram")},`,
    where: `into ${shownOutput(output.path)}`,
  });
  if (dropped === 0) return;
  throw new SluiceError(
    "SKIPPED",
    `dropped ${plural(dropped, "datagram")}, as the output was too slow`,
  );
}
