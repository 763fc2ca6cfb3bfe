import { PacketFormat } from "../../framing/packet_format.ts";
import { PacketDecoder } from "../../framing/packets.ts";
import { GREETING_BYTES, roleIn } from "../../net/greeting.ts";
import { ByteBuffer } from "../../streams/byte_buffer.ts";
import { type Duplex, startOf } from "../../streams/byte_streams.ts";
import { formatOf, type Hello, signalIn } from "./packets.ts";

/** Far more than the greeting and the hello of any version. */
const MAX_OPENING_BYTES = 2048;

/** The hello that a sender opens with, or `undefined` for anything else. No byte is consumed. */
export async function peekHello(
  { readable }: Duplex,
  signal?: AbortSignal,
): Promise<Hello | undefined> {
  const isEnough = (start: Uint8Array) =>
    start.length >= MAX_OPENING_BYTES || helloIn(start) !== "incomplete";
  const hello = helloIn((await startOf(readable, isEnough, signal)).bytes);
  return typeof hello === "object" ? hello : undefined;
}

function helloIn(start: Uint8Array): Hello | "incomplete" | "other" {
  if (start.length < GREETING_BYTES) return "incomplete";
  if (roleIn(start) !== "sender") return "other";
  const input = new ByteBuffer();
  input.push(start.subarray(GREETING_BYTES));
  try {
    const packet = new PacketDecoder(new PacketFormat(formatOf())).decode(input);
    const signal = packet && signalIn(packet);
    return !packet ? "incomplete" : signal?.type === "hello" ? signal : "other";
  } catch {
    return "other"; // It is damaged, which whoever reads the stream will report.
  }
}
