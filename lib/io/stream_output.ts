import type { Hash } from "node:crypto";
import { fastPathsOf } from "../streams/fast_paths.ts";
import { ignore } from "../streams/waiting.ts";
import { commandOf } from "./running_command.ts";

/** A user's stream in the place of a file. It is closed only if the content is whole. */
export class StreamOutput {
  /** Set by {@link abandon}. It resolves when the stream's own `abort` has finished. */
  protected aborting: Promise<void> | undefined;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  readonly #lend: boolean;
  readonly #isCommand: boolean;
  readonly #hash: Hash | undefined;
  /** Why we have stopped the command ourselves, which is no failure of the stream. */
  #unfinished: Error | undefined;

  /** `hash` is needed for {@link sha256}. */
  constructor(stream: WritableStream<Uint8Array>, hash?: Hash) {
    this.#lend = fastPathsOf(stream).borrows ?? false;
    this.#isCommand = commandOf(stream) !== undefined;
    this.#writer = stream.getWriter();
    this.#hash = hash;
  }

  /** Calls `listener` if the stream fails, which it may while nothing is being written. */
  onFailure(listener: (error: unknown) => void): void {
    this.#writer.closed.catch((error) => error === this.#unfinished || listener(error));
  }

  /** The caller may reuse `bytes` once this resolves. */
  async write(bytes: Uint8Array): Promise<number> {
    this.#hash?.update(bytes);
    await this.#writer.write(this.#lend ? bytes : bytes.slice());
    return bytes.length;
  }

  readonly sha256 = (): string => this.#hash!.digest("hex");

  commit(): Promise<void> {
    return this.#writer.close();
  }

  /**
   * For data that its source is still writing. A command would act on its end, so it is stopped.
   */
  commitUnfinished(): Promise<void> {
    if (!this.#isCommand) return this.commit();
    return this.#writer.abort(this.#unfinished = new Error("its input is not finished"));
  }

  /** It does not wait, as the stream may be stuck. `reason` is the failure to report. */
  abandon(reason: unknown): undefined {
    this.aborting ??= this.#writer.abort(reason).catch(ignore);
  }
}
