import { violation } from "../errors.ts";
import { BLOCK_BYTES, bytesIn, type Range } from "../files/blocks.ts";
import type { Chunk } from "../files/chunks.ts";
import { digestOf } from "../files/digests.ts";
import { someZeros } from "../files/holes.ts";
import { isStartOf, keptWarning } from "../files/kept_copies.ts";
import { printable } from "../files/names.ts";
import { isHashed } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { attempt } from "../io/system_errors.ts";
import type { Eventually } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import type { Attributes } from "../entry.ts";
import type { FileStore } from "./large/file_store.ts";
import { adopt, land, type Landed, twinOf, twinOfSmall } from "./large/landing.ts";
import type { Occupant } from "./plan/occupant.ts";
import {
  type Filling,
  isSuspendable,
  type Need,
  needOf,
  type Phase,
  put,
  releaseAll,
} from "./phases.ts";
import { markNamesake } from "./paths/place.ts";
import { allOf, Planner, whyUnresumable } from "./large/resume.ts";
import { Site } from "./site.ts";
import type { DeliveryState } from "./state.ts";
import { outwait } from "./large/takeover.ts";
import { Unstorable } from "./unstorable.ts";

export interface FileOffer {
  path: string;
  /** `undefined` for a stream. */
  size: number | undefined;
  /** The size that a stream will have, if the other end knows it. */
  expectedSize?: number;
  attributes: Partial<Attributes>;
  /** The SHA-256 of a file of up to a block. */
  digest?: Uint8Array;
  /** Whether the job has its name for another file too. It is then numbered, as by `keepBoth`. */
  namesake?: boolean;
  /** Some sums of its content. Two files with other samples need no comparing. */
  sample?: string;
}

/** How often a file starts over because another wrote its partial file, before it gives way. */
const MAX_RESTARTS = 2;

/** One file, from its offer to its outcome. An event that its phase does not take is a violation. */
export class IncomingFile {
  readonly path: string;
  size: number | undefined;
  readonly #shared: DeliveryState;
  #phase: Phase = { name: "ended", stored: false };
  #site: Site | undefined;
  #received = 0;
  #restarts = 0;
  /** Whether the other end knows that the last byte which it sends is the end of the data. */
  #vouched: boolean;
  /** Set if its source is still being written, by whether the sender takes that for a success. */
  #growth: "allowed" | "unfinished" | undefined;

  /** `locate` gives `undefined` for a file in a folder that was refused. */
  constructor(
    offer: FileOffer,
    shared: DeliveryState,
    locate: () => Site | StreamOutput | undefined,
  ) {
    const { path, size, digest } = offer;
    this.path = path;
    this.size = size;
    this.#vouched = size !== undefined;
    this.#shared = shared;
    shared.open.add(this);
    try {
      const where = locate();
      if (!where) {
        this.#settle({ stored: false });
        shared.tally.dropped();
      } else if (where instanceof StreamOutput) {
        this.#enter({ name: "streaming", wanted: allOf(size), stream: where });
        shared.limits.admit(size ?? 0, path);
      } else this.#begin(this.#site = where, digest);
    } catch (error) {
      this.#fail(error);
    }
  }

  get need(): Need {
    return needOf(this.#phase);
  }

  /** How many of its bytes the other end no longer has to send. */
  get received(): number {
    return this.#received;
  }

  /** The range in which the next bytes start. */
  get next(): Readonly<Range> | undefined {
    return "wanted" in this.#phase ? this.#phase.wanted[0] : undefined;
  }

  /** Takes the digests of the next blocks. Returns whether that has changed its need. */
  async compare(digests: Uint8Array[]): Promise<boolean> {
    const phase = this.#phase;
    if (phase.name !== "comparing" && phase.name !== "resuming") throw unasked("a digest");
    const { comparison } = phase;
    const open = () => "occupant" in phase ? phase.occupant.open() : phase.store.partial.reader();
    const { progress, pause } = this.#shared.entrance;
    for (const digest of digests) {
      if (comparison.done) throw unasked("a digest");
      if (phase.name === "comparing") phase.digests?.push(digest.slice());
      progress.checked(attempt(`read ${this.#disk}`, () => comparison.step(open(), digest)));
      await pause();
    }
    if (!comparison.done) return false;
    await this.#guarded(async () => {
      if (phase.name === "resuming") return this.#enter(this.#planner.afterResuming(phase));
      const { occupant, occupant: { site }, digests } = phase;
      if (comparison.differing.length === 0 && occupant.isUnchanged()) return this.#adopt(occupant);
      occupant.giveWay();
      const twin = digests && await twinOf(site, comparison.length, (at) => digests[at], pause);
      return twin ? this.#adopt(twin) : this.#enter(this.#planner.afterComparing(site));
    });
    return true;
  }

  /** Takes the descriptions of chunks. After the `last` of a round, it has a new need. */
  async match(chunks: Required<Chunk>[], { last }: { last: boolean }): Promise<void> {
    const phase = this.#phase;
    if (phase.name !== "outlining") throw unasked("a chunk");
    const { progress, pause } = this.#shared.entrance;
    await this.#guarded(async () => {
      for (const chunk of chunks) {
        await phase.basis.match(chunk, pause);
        progress.checked(chunk.length);
      }
      const found = last ? phase.basis.conclude() : "more";
      if (found === "more") return;
      const { occupant, basis } = phase;
      if (found === "equal" && occupant.isUnchanged()) return await this.#adopt(occupant);
      occupant.giveWay();
      this.#enter(this.#planner.replace(occupant.site, found === "parts" ? basis : undefined));
    });
  }

  /** Called when it turns out to be a `namesake` after its offer. */
  becomeNamesake(): void {
    if (this.#site) markNamesake(this.#site.wanted);
  }

  /** Called when the other end says that the file has holes. */
  keepSparse(): void {
    if (this.#phase.name === "outlining") this.#phase.basis.sparse = true;
  }

  /** Called when the other end knows its stream to be whole, and does not merely see a pipe end. */
  vouch(): void {
    this.#vouched = true;
  }

  /** Called when the other end says that its file is still being written. */
  doubt({ allowed }: { allowed: boolean }): void {
    this.#vouched = false;
    this.#growth = allowed ? "allowed" : "unfinished";
  }

  /** For the need "time". When this resolves, it has a new one. */
  async wait(): Promise<void> {
    const phase = this.#phase;
    if (phase.name !== "waiting") return;
    const { signal, progress } = this.#shared.entrance;
    const why = "waiting to see whether the connection that has begun it is still there";
    await outwait(phase.rival, signal, () => progress.warn(this.path, why));
    await this.#guarded(() =>
      this.#enter(this.#planner.replace(phase.site, phase.basis, phase.rival))
    );
  }

  /** Takes the next bytes that are needed. They may be reused once this resolves. */
  write(offset: number, bytes: Uint8Array): Promise<void> {
    const phase = this.#advance(offset, bytes.length);
    return this.#fill(phase, offset, () => put(phase, bytes, offset));
  }

  /** Takes a run of zeros, which with `hole` need take no room. */
  writeZeros(offset: number, length: number, { hole }: { hole: boolean }): Promise<void> {
    const [phase, end] = [this.#advance(offset, length), offset + length];
    return this.#fill(phase, offset, async () => {
      if (hole && "store" in phase && phase.store?.partial.skip(offset, end)) return;
      for (let at = offset; at < end && phase.name !== "dropping"; at += BLOCK_BYTES) {
        await put(phase, someZeros(Math.min(end - at, BLOCK_BYTES)), at, { sparse: hole });
        await this.#shared.entrance.pause();
      }
    });
  }

  /** Takes the SHA-256 of the whole, for a file that is built from parts of an old one. */
  async takeSum(digest: Uint8Array): Promise<void> {
    const phase = this.#phase;
    if (phase.name === "dropping") return;
    if (phase.name !== "patching" || phase.wanted.length > 0) throw unasked("a sum");
    await this.#fill(phase, Infinity, () => phase.sum = digest.toHex());
  }

  /** Called when the other end says that no more bytes will come. */
  async end(): Promise<void> {
    const phase = this.#phase;
    if (!("wanted" in phase)) throw violation("the end of a file before its bytes");
    this.#shared.limits.checkSize(this.#received, { size: this.size, ended: true });
    await this.#guarded(async () => {
      switch (phase.name) {
        case "streaming": {
          const { sha256, commit, commitUnfinished } = phase.stream;
          return await this.#commit(
            sha256,
            this.#growth === "unfinished" ? commitUnfinished : commit,
          );
        }
        case "writing":
          return await this.#name(phase.store);
        case "patching":
          return await this.#name(phase.store, phase.basis.verify(phase.sum));
        case "matching": {
          const { occupant, hash, store } = phase;
          const equal = occupant.refresh() && occupant.open() &&
            await occupant.sha256(this.#shared.entrance.signal) === hash.digest("hex");
          if (equal && occupant.isUnchanged()) return await this.#adopt(occupant);
          occupant.giveWay();
          if (!store) throw new Unstorable("the file that it was compared with has gone");
          return await this.#name(store);
        }
      }
    });
    if (this.#phase.name === "dropping") this.#settle({ stored: false });
  }

  /** Called when the file has grown at the other end. What has come so far is compared again. */
  revise(size: number, time: Date): void {
    const [phase, site, before] = [this.#phase, this.#site, this.size];
    const { limits, entrance } = this.#shared;
    if (before === undefined) throw violation("a new size for a stream");
    if (phase.name === "dropping") return this.#settle({ stored: false });
    if (!site && this.#received > 0) throw violation("a new version of bytes that have been used");
    limits.checkSize(size, { ended: true });
    limits.checkRoom(size);
    limits.admit(size, this.path, { before });
    releaseAll(phase, { keep: phase.name === "resuming" || this.#received >= BLOCK_BYTES });
    entrance.progress.passed(-this.#received);
    [this.size, this.#received] = [size, 0];
    if (phase.name === "streaming") return this.#enter({ ...phase, wanted: allOf(size) });
    this.#phase = { name: "ended", stored: false };
    try {
      const { destination, wanted, attributes } = site!;
      const again = new Site(destination, { ...wanted, fresh: false }, { ...attributes, time });
      this.#enter(this.#planner.start(this.#site = again, again.occupant()));
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Called when the other end gives the file up. */
  withdraw(reason: string): void {
    const phase = this.#phase;
    // One that both ends have given up is counted by both.
    if (phase.name === "dropping") this.#shared.tally.announce();
    this.#shared.withheld(this.path, reason, { streamed: phase.name === "streaming" });
    // A long partial file is worth keeping: whatever has changed will be found by comparing.
    releaseAll(phase, { keep: phase.name === "resuming" || this.#received >= BLOCK_BYTES });
    this.#settle({ stored: false });
  }

  /** Lets go of its files until {@link resume}, for an entrance that may never come back. */
  suspend(): void {
    const phase = this.#phase;
    if (!isSuspendable(phase)) return;
    if ("occupant" in phase) release(phase.occupant);
    if ("store" in phase) this.#noteKept(phase, phase.store?.release());
    this.#phase = { name: "suspended", before: phase };
  }

  /**
   * Goes on from where it was, or starts over if anything has changed on the disk meanwhile. Two
   * that undo each other must stop, but not one that `gaveWay` while it was another's turn.
   */
  resume({ gaveWay = false } = {}): void {
    if (this.#phase.name !== "suspended") return;
    const before = this.#phase = this.#phase.before;
    const { site } = "occupant" in before ? before.occupant : before.store;
    const store = "store" in before ? before.store : undefined;
    try {
      site.revisit?.();
      const intact = store?.reclaim() ?? true;
      if (store) this.#shared.job.kept.delete(store.path);
      const there = site.occupant();
      const mayMatch = before.name === "matching"
        ? before.occupant.refresh()
        : before.name === "comparing" && before.occupant.isUnchanged();
      if (intact && (mayMatch || (store && site.hasWay(there)))) return;
      if (!gaveWay && ++this.#restarts > MAX_RESTARTS) throw Unstorable.busy();
      releaseAll(before, { keep: false });
      this.#enter(this.#planner.start(site, there));
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Called when another delivery has stored this very file, and answers for it. */
  leaveToOther(): void {
    releaseAll(this.#phase, { keep: true });
    this.#settle({ stored: false });
    this.#shared.tally.dropped();
  }

  /** For its delivery alone. Ends it with no outcome, and keeps the bytes so far. */
  interrupt(): void {
    this.#noteKept(this.#phase, releaseAll(this.#phase, { keep: true }));
    this.#settle({ stored: false });
  }

  get #planner(): Planner {
    return new Planner(this, this.#shared);
  }

  get #disk(): string {
    return this.#site?.wanted.disk ?? printable(this.path);
  }

  #begin(site: Site, digest: Uint8Array | undefined): void {
    const { size, path } = this;
    const { limits, job: { options }, entrance } = this.#shared;
    const there = site.wanted.fresh ? undefined : site.occupant();
    const equal = size === undefined ? undefined : twinOfSmall(site, there, { size, digest });
    if (!equal) this.#enter(this.#planner.start(site, there));
    limits.admit(size ?? 0, path);
    if (!equal) return;
    const sha256 = isHashed(options) ? (digest ?? digestOf(new Uint8Array())).toHex() : undefined;
    limits.checkSha256(sha256);
    this.#arrived(adopt(equal), sha256);
    if (digest) entrance.progress.checked(equal.info.size);
  }

  #enter(phase: Phase): void {
    this.#phase = phase;
    if (!("wanted" in phase) || this.size === undefined) return;
    const received = this.size - bytesIn(phase.wanted);
    this.#shared.entrance.progress.passed(received - this.#received);
    this.#received = received;
  }

  /** Checks and counts bytes that have come, and returns the phase that takes them. */
  #advance(offset: number, length: number): Filling {
    const [phase, { limits, entrance }] = [this.#phase, this.#shared];
    if (!("wanted" in phase)) throw unasked("a block");
    if (this.size === undefined) limits.admit(length);
    limits.checkSize(this.#received + length, { size: this.size, ended: false });
    const [range] = phase.wanted;
    if (offset !== range?.[0] || offset + length > range[1]) throw unasked("a block");
    if ((range[0] += length) === range[1]) phase.wanted.shift();
    this.#received += length;
    entrance.progress.moved(length);
    return phase;
  }

  /** Runs a write at `offset`. After a patch's last one, both ends hash at the same time. */
  #fill(phase: Filling, offset: number, write: () => unknown): Promise<void> {
    if (phase.name !== "patching") return this.#guarded(write);
    const [{ basis, store, wanted }, { entrance }] = [phase, this.#shared];
    return this.#guarded(async () => {
      await basis.copyBefore(offset, store.partial, entrance);
      await write();
      await basis.copyBefore(wanted[0]?.[0] ?? Infinity, store.partial, entrance);
    });
  }

  #name(store: FileStore, known?: string): Promise<void> {
    const { job: { options }, entrance: { order, signal, pause } } = this.#shared;
    return this.#commit(() => known ?? store.partial.sha256(signal), async () => {
      const proven = this.#vouched ||
        (options.expectedBytes ?? options.expectedSha256) !== undefined;
      const keeps = options.force && !proven &&
        !(this.#growth === "allowed" && await isStartOf(this.#disk, store.partial.reader()));
      const landed = await land(store, pause, keeps ? this.#tellKept : undefined);
      if (options.fsync && order === "single") await store.site.destination.flushTo(landed.place);
      return landed;
    });
  }

  readonly #tellKept = (keptAs: string): void => {
    const { progress, onDisplaced } = this.#shared.entrance;
    progress.warn(this.path, keptWarning(keptAs));
    onDisplaced?.(this.path, keptAs);
  };

  async #adopt(occupant: Occupant): Promise<void> {
    using _open = occupant;
    await this.#commit(() => occupant.sha256(this.#shared.entrance.signal), () => {
      releaseAll(this.#phase, { keep: false });
      return adopt(occupant);
    });
  }

  async #commit(hash: () => Eventually<string>, commit: () => Eventually<Landed | void>) {
    const { limits, job: { options }, entrance } = this.#shared;
    const sha256 = isHashed(options) ? await hash() : undefined;
    limits.checkSha256(sha256);
    entrance.signal.throwIfAborted();
    this.#arrived(await commit() ?? undefined, sha256);
  }

  #arrived(landed: Landed | undefined, sha256: string | undefined): void {
    this.#settle({ stored: true });
    const { path, size: bytes = this.#received } = this;
    const status = landed?.status ?? "transferred";
    this.#shared.arrived(
      sha256 ? { path, status, bytes, sha256 } : { path, status, bytes },
      landed,
    );
  }

  async #guarded(step: () => unknown): Promise<void> {
    try {
      await step();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Makes `error` the file's outcome, or throws it if it is about more than this file. */
  #fail(error: unknown): void {
    const phase = this.#phase;
    if (phase.name === "streaming" || !this.#shared.open.has(this)) throw error;
    const why = Unstorable.from(error, this.#disk);
    // The bytes of a stream exist nowhere else.
    this.#noteKept(phase, releaseAll(phase, { keep: this.size === undefined }));
    this.#settle({ stored: false }, "wanted" in phase ? phase.wanted : undefined);
    this.#shared.refuse(this.path, why);
  }

  /** Bytes that are still `wanted` may be on their way, and are dropped. */
  #settle({ stored }: { stored: boolean }, wanted?: Range[]): void {
    const { open, holding, entrance } = this.#shared;
    open.delete(this);
    holding.delete(this);
    this.#phase = wanted ? { name: "dropping", wanted } : { name: "ended", stored };
    if (!wanted) entrance.progress.passed(Math.max(0, (this.size ?? 0) - this.#received));
  }

  #noteKept(phase: Phase, size = 0): void {
    const store = size > 0 && "store" in phase && phase.store;
    if (store) this.#shared.job.kept.set(store.path, whyUnresumable(this.size, size));
  }
}

export function unasked(what: string): Error {
  return violation(`${what} that was not asked for`);
}
