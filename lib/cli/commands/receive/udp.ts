import { SluiceError } from "../../../errors.ts";
import { checkOutput } from "../../../files/target.ts";
import { LengthPrefixEncoderStream } from "../../../framing/length_prefix.ts";
import { isLoopback } from "../../../net/address.ts";
import { listenDatagrams } from "../../../net/datagrams.ts";
import { onAbort, timedOut, within } from "../../../streams/waiting.ts";
import { givenCode } from "../../args/code.ts";
import { UsageError } from "../../args/usage.ts";
import { describe, listeningAddress, requireNoCode } from "../../connect/listening.ts";
import type { Context } from "../../context.ts";
import { Job } from "../../output/job.ts";
import { plural } from "../../units.ts";
import { copyChecked, openNameless, shownOutput } from "../streams.ts";

/** After Ctrl-C, the datagrams that the system already holds are given this long to be read. */
const BACKLOG_MS = 50;
const NO_DATAGRAM = "no datagram came";

/** UDP has no end of its own, so Ctrl-C and `--timeout` are how a capture is finished. */
export async function run({ flags, report, signal, wait }: Context): Promise<void> {
  if (await givenCode(flags, signal)) {
    throw new UsageError("--udp cannot use the code that was given");
  }
  report.stdoutTaken = flags.output === "-";
  if (flags.output !== "-") checkOutput(flags.output ?? ".", flags);
  using socket = await listenDatagrams(listeningAddress(flags));
  const address = { host: socket.host, port: socket.port };
  const exposed = !isLoopback(address.host);
  if (exposed) requireNoCode("--udp", flags);
  const job = new Job(report);
  const output = await openNameless(flags, job, signal);
  report.event("listening", address);
  report.say(`Listening for UDP on ${describe(address)}. Ctrl-C finishes the file.`);
  if (exposed) report.caution("No code: anyone who can reach this port gets in, unencrypted.");

  using _end = onAbort(signal, () => setTimeout(socket.close, BACKLOG_MS));
  let datagrams = 0;
  const datagramsIn = socket.readable.getReader();
  const payloads = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const reading = datagramsIn.read();
      await within(reading, flags.timeout, NO_DATAGRAM).catch(socket.close);
      const { done, value } = await reading;
      if (wait.expired) throw signal.reason;
      if (done && datagrams === 0) throw signal.reason ?? timedOut(NO_DATAGRAM, flags.timeout!);
      if (done) return controller.close();
      wait.arrived();
      datagrams++;
      controller.enqueue(value.data);
    },
  }, { highWaterMark: 0 });
  const readable = payloads.pipeThrough(new LengthPrefixEncoderStream());

  const result = await copyChecked({ readable }, output, job, { ...flags, timeout: undefined });
  const { dropped } = socket;
  const verb = `Received ${plural(datagrams, "datagram")},`;
  job.done({ ...result, datagrams, dropped }, { verb, where: `into ${shownOutput(output.path)}` });
  const loss = `dropped ${plural(dropped, "datagram")} that came too fast. ` +
    "Send more slowly, or on Linux raise net.core.rmem_default";
  if (dropped > 0) throw new SluiceError("SKIPPED", loss);
}
