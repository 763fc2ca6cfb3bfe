/**
 * Where entries land. Names, collisions, limits, partial files, modes and times, and the order of
 * those steps, are decided in this folder and nowhere else.
 *
 * ```text
 * entry -> paths/: where it goes -> plan/: what will happen -> commit/ or large/ -> an outcome
 * ```
 *
 * An entrance uses three objects, each of which gives the next:
 *
 * ```text
 * Store --open--> Delivery --file--> IncomingFile
 *                     +----finish--> Finished: the receipt and the verdict
 * ```
 *
 * @module
 */

import { createHash } from "node:crypto";
import { discardPartial } from "../files/partial_file.ts";
import { bestEffort } from "../files/system.ts";
import { inspectTarget, meansInto } from "../files/target.ts";
import { createWholeFile } from "../files/whole_file.ts";
import { toWritable } from "../io/ends.ts";
import { commandOf } from "../io/running_command.ts";
import { isHashed } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { probe } from "../io/system_errors.ts";
import { ignore } from "../streams/waiting.ts";
import type { JobState } from "./context.ts";
import { Delivery } from "./delivery.ts";
import { checkStoreOptions, type Entrance, type Policy } from "./entrance.ts";
import { History } from "./history.ts";
import { Destination } from "./paths/destination.ts";

/** The receiving end of one job, which may take several deliveries. */
export class Store {
  /** The names at the top that were written or written into. */
  readonly names: Set<string> = new Set();
  readonly #job: JobState;
  /** An output that is a stream is locked only when a delivery begins. */
  readonly #target: WritableStream<Uint8Array> | undefined;
  #stream: StreamOutput | undefined;
  #delivery: Delivery | undefined;

  /** With `repeats`, a delivery that is cut may be followed by another. */
  constructor(options: Policy, { repeats }: { repeats: boolean }) {
    const { output } = options;
    checkStoreOptions(options);
    const history = repeats ? new History() : undefined;
    if (output !== undefined && typeof output !== "string") this.#target = toWritable(output);
    const writtenNames = this.names;
    this.#job = {
      options,
      history,
      writtenNames,
      kept: new Map(),
      streams: this.#target !== undefined,
    };
  }

  /** Whether a new delivery could go on from here. */
  get resumable(): boolean {
    return !this.#job.streams;
  }

  get writesToStream(): boolean {
    return (this.#target ?? this.#stream) !== undefined;
  }

  /**
   * The partial files that have been left, each with the reason why a rerun cannot use it, if so.
   */
  get kept(): [path: string, uselessBecause: string | undefined][] {
    return [...this.#job.kept].filter(([path]) => bestEffort(() => probe(path)));
  }

  /** Removes the partial files that no rerun can use, so that they do not pile up in an inbox. */
  discardUseless(): void {
    for (const [path, uselessBecause] of this.kept) if (uselessBecause) discardPartial(path);
  }

  /** Begins a delivery that has up to `roots` entries at the top. */
  async open(roots: number, entrance: Entrance): Promise<Delivery> {
    const { options, history } = this.#job;
    const { fsync, route } = options;
    const output = typeof options.output === "string" ? options.output : undefined;
    history?.begin(roots);
    const named = output !== undefined && !route && !meansInto(output);
    const inPlace = named && inspectTarget(output, { force: true }).inPlace;
    const target = inPlace ? (await createWholeFile(output, { fsync })).writable : this.#target;
    if (inPlace) this.#job.device = output;
    this.#job.streams = target !== undefined;
    if (target) {
      this.#stream = new StreamOutput(target, isHashed(options) ? createHash("sha256") : undefined);
      if (entrance.onBroken) this.#stream.onFailure(entrance.onBroken);
      if (entrance.signal.aborted) this.#stream.abandon(entrance.signal.reason);
    }
    const opened = this.#stream ?? new Destination(output, options);
    // Where `route` has put a file is the receiver's own business.
    if (route) entrance = { ...entrance, onRenamed: undefined, onDisplaced: undefined };
    const delivery = this.#delivery = new Delivery(this.#job, entrance, opened);
    if (!route) delivery.begin();
    delivery.expect({ roots });
    return delivery;
  }

  /** Called at the very end. Resolves when a command that is the output has gone. */
  async release(): Promise<void> {
    if (this.#target) await commandOf(this.#target)?.stop();
  }

  /** Ends the delivery that is under way, if one is, and keeps all that a rerun can use. */
  async interrupt(reason: unknown): Promise<void> {
    const delivery = this.#delivery;
    this.#delivery = undefined;
    if (this.#stream) this.#stream.abandon(reason);
    else this.#target?.abort(reason).catch(ignore);
    await delivery?.interrupt(reason);
  }
}
