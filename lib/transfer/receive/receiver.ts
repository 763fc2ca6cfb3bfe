import { violation } from "../../errors.ts";
import { BLOCK_BYTES } from "../../files/blocks.ts";
import { checkRuntime } from "../../files/system.ts";
import type { Delivery, Finished } from "../../inbox/delivery.ts";
import type { InboxOptions } from "../../inbox/entrance.ts";
import { Inbox } from "../../inbox/inbox.ts";
import { type Account, Ledger, type TransferOptions } from "../../inbox/ledger.ts";
import type { TransferResult } from "../../inbox/verdict.ts";
import { checkOptions } from "../../streams/arguments.ts";
import { roomEach } from "../../streams/byte_source.ts";
import type { Duplex } from "../../streams/byte_streams.ts";
import { free } from "../../streams/bytes.ts";
import { Pacer } from "../../streams/throttle_stream.ts";
import { RECEIVE_OPTIONS } from "../options.ts";
import { MAX_BUNDLE_BYTES, messagesIn } from "../protocol/bundle.ts";
import { Channel } from "../protocol/channel.ts";
import { homeAt } from "../protocol/home.ts";
import type { Link } from "../protocol/link.ts";
import { type Message, MIN_PIECE_BYTES, SEALED_PIECE_BYTES } from "../protocol/messages.ts";
import { expand } from "../protocol/zstd.ts";
import { type Attempt, type Reconnect, runAttempts } from "../reconnect.ts";
import { Offers } from "./offers.ts";

/** Options for {@link receive}. */
export interface ReceiveOptions extends TransferOptions, InboxOptions {
  /** Goes on over new connections when one is lost. A stream needs it at both ends. Default: no. */
  reconnect?: Reconnect;
  /** Called at the end, after a failure too, with each name at the top that was written. */
  onName?: (name: string) => void;
  /** Called after a failure with each partial file that is kept, and why a rerun cannot use it, if so. */
  onKept?: (partialPath: string, uselessBecause?: string) => void;
}

/**
 * Receives what {@link send} sends, and resolves only when all of it is in place. A file has its
 * final name only when whole, nothing is written outside the output, and calling it again after a
 * failure resumes. Something different in the way is kept, and is a `RefusedError` once the rest
 * has arrived. The connection is closed in the end, either way.
 *
 * @example
 * ```ts
 * import { receive, send } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const output = await Deno.makeTempDir();
 * using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
 * const report = { name: "report.txt", stream: new Blob(["all well"]).stream() };
 * const sending = send(await Deno.connect({ port: listener.addr.port }), [report]);
 *
 * await receive(await listener.accept(), { output, maxBytes: 1_000_000 });
 * assert.equal(await Deno.readTextFile(`${output}/report.txt`), "all well");
 * await sending;
 * await Deno.remove(output, { recursive: true });
 * ```
 */
export async function receive(
  peer: Duplex | Deno.Conn,
  options: ReceiveOptions = {},
): Promise<TransferResult> {
  checkRuntime();
  options = checkOptions(options, '{ output: "inbox/" }', RECEIVE_OPTIONS);
  const inbox = new Inbox(options, { repeats: options.reconnect !== undefined });
  const start = (link: Link, account: Account) => new Receiver(link, inbox, options, account);
  try {
    return await runAttempts(peer, "receiver", start, options);
  } finally {
    await inbox.release();
    // What one connection leaves, the next may finish, so these are told when the last has ended.
    for (const [path, uselessBecause] of inbox.kept) options.onKept?.(path, uselessBecause);
    for (const name of inbox.names) options.onName?.(name);
  }
}

type State =
  | { name: "greeting" }
  /** The `end` of what goes to a stream waits for that of the transfer, as closing is final. */
  | { name: "receiving"; delivery: Delivery; offers: Offers; end?: Message }
  /** The receipt has been sent, and then the sender has shown that it has it. */
  | { name: "finished" | "confirmed"; finished: Finished };

/** One connection: translates the sender's messages for the inbox, one after another. */
class Receiver implements Attempt {
  readonly channel: Channel;
  readonly ledger: Ledger;
  readonly #inbox: Inbox;
  readonly #pacer: Pacer | undefined;
  #state: State = { name: "greeting" };

  constructor(link: Link, inbox: Inbox, options: ReceiveOptions, account: Account) {
    const { bytesPerSecond, signal } = options;
    this.#inbox = inbox;
    this.ledger = new Ledger(options, account);
    if (options.expectedBytes !== undefined) this.ledger.progress.total = options.expectedBytes;
    this.#pacer = bytesPerSecond === undefined ? undefined : new Pacer(bytesPerSecond);
    this.channel = new Channel(link, signal);
  }

  get resumable(): boolean {
    return this.#inbox.resumable;
  }

  get unconfirmed(): boolean {
    return this.resumable && this.#state.name === "finished";
  }

  async run(): Promise<TransferResult> {
    try {
      await this.channel.run(0, (message) => this.#handle(message));
      if (!("finished" in this.#state)) throw new TypeError("the transfer ended with no receipt");
      return this.#state.finished.verdict();
    } catch (error) {
      this.#inbox.interrupt(error);
      throw error;
    }
  }

  /** Expands what is compressed, so that no rule or limit below has to know of that. */
  #handle(message: Message): Promise<void> {
    if (message.type === "bundle") return this.#unbundle(message.frame);
    if (message.type === "zstd") {
      return this.#take({ ...message, type: "data", bytes: expand(message.bytes) });
    }
    if (message.type === "pack" && message.compressed) {
      return this.#take({ ...message, compressed: 0, entries: expand(message.entries) });
    }
    return this.#take(message);
  }

  async #unbundle(frame: Uint8Array): Promise<void> {
    const bytes = expand(frame, MAX_BUNDLE_BYTES);
    for (const message of messagesIn(bytes)) {
      await this.#take(message);
      this.channel.tellLoad();
    }
    free(bytes);
  }

  async #take(message: Message): Promise<void> {
    const [state, channel] = [this.#state, this.channel];
    if (state.name === "greeting" && message.type === "hello") {
      return await this.#open(message.roots);
    }
    if (state.name === "finished" && message.type === "thanks") {
      return this.#confirm(state.finished);
    }
    if (state.name !== "receiving") throw violation("more after its end");
    if (message.type === "finish") return await this.#finish(state, message.offers);
    if (message.type === "total") this.ledger.progress.total = message.bytes;
    else if (message.type === "end" && !state.delivery.location && !state.end) state.end = message;
    else await state.offers.handle(message);
    if (!this.resumable) this.ledger.streaming({ reconnects: channel.isJob });
    const paced = message.type === "pack" ? message.entries : "bytes" in message && message.bytes;
    if (paced instanceof Uint8Array) await this.#pacer?.spend(paced.length, channel.signal);
    await (channel.outbox.full ? channel.flush() : channel.pause());
  }

  async #open(roots: number): Promise<void> {
    const { channel, ledger } = this;
    const delivery = await this.#inbox.open(roots, {
      name: "the transfer",
      describes: channel.uses("changes") ? "chunks" : "blocks",
      order: "tree",
      pushes: channel.uses("packs"),
      ledger,
      signal: channel.signal,
      pause: channel.pause,
      line: channel,
      onBroken: (error) => channel.fail(error),
      onRenamed(path, storedAs) {
        if (channel.uses("revisions")) channel.gather({ type: "renamed", path, storedAs });
      },
      onDisplaced(path, keptAs) {
        if (channel.uses("pipes")) channel.gather({ type: "displaced", path, keptAs });
      },
      onRefused: (path, { kind, message: reason }) =>
        channel.gather({ type: "skipped", conflict: Number(kind !== "skipped"), path, reason }),
    });
    this.#state = { name: "receiving", delivery, offers: new Offers(channel, delivery) };
    if (!this.resumable) ledger.streaming({ reconnects: channel.isJob });
    if (!channel.uses("control")) return;
    if (channel.uses("vacancy") && await delivery.isVacant()) channel.gather({ type: "vacant" });
    const most = channel.uses("sealed") ? SEALED_PIECE_BYTES : BLOCK_BYTES;
    channel.post({
      type: "ready",
      resumable: Number(this.resumable),
      piece: Math.min(Math.max(Math.floor(roomEach()), MIN_PIECE_BYTES), most),
      ...homeAt(delivery.location),
    });
  }

  async #finish(state: State & { name: "receiving" }, count: number): Promise<void> {
    const { delivery, offers, end } = state;
    const conclude = async () => {
      if (end) {
        this.ledger.enter("finishing");
        await offers.handle(end);
      }
      if (!offers.areAllEnded(count)) throw violation("its end too early");
      const finished = await delivery.finish();
      this.#state = { name: "finished", finished };
      this.channel.succeed();
      return finished;
    };
    // A command that has all of its input is not killed because the sender has gone.
    const finished = await (end ? this.channel.shield(conclude()) : conclude());
    await this.channel.send({ type: "done", ...finished.receipt });
    await this.channel.flush();
    if (!this.channel.uses("control")) this.#confirm(finished);
  }

  #confirm(finished: Finished): void {
    this.#state = { name: "confirmed", finished };
    this.channel.finish();
    finished.confirm();
  }
}
