import type { Entry } from "../entry.ts";
import { CorruptError, violation } from "../errors.ts";
import { BLOCK_BYTES, bytesIn, type Range } from "../files/blocks.ts";
import type { Chunk } from "../files/chunks.ts";
import { someZeros } from "../files/holes.ts";
import { printable } from "../files/names.ts";
import type { PartialFile } from "../files/partial_file.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { attempt } from "../io/system_errors.ts";
import { checkLength } from "../streams/length_streams.ts";
import { release } from "../streams/socket.ts";
import type { DeliveryContext, Disk, Locator } from "./context.ts";
import {
  closeStream,
  keepCompared,
  keepEqual,
  type Proof,
  storeResumable,
  storeSmall,
} from "./endings.ts";
import { Basis } from "./large/basis.ts";
import type { ResumableFile } from "./large/resumable_file.ts";
import {
  afterResuming,
  type Beginning,
  beginWriting,
  mayHoldMore,
  whyUnresumable,
} from "./large/resume.ts";
import { holderOf, outwait } from "./large/rivals.ts";
import type { Stored } from "./outcomes.ts";
import { markNamesake, type Place } from "./paths/place.ts";
import {
  allOf,
  type Comparing,
  type Ending,
  type Filling,
  isSuspendable,
  type Need,
  needOf,
  type Phase,
  releaseAll,
} from "./phases.ts";
import { ByteComparison } from "./plan/byte_comparison.ts";
import { Comparison } from "./plan/comparison.ts";
import type { Occupant } from "./plan/occupant.ts";
import type { FilePlan, KnownContent } from "./plan/planner.ts";
import { Unstorable } from "./unstorable.ts";

/**
 * How often a file starts over because something else has changed the disk, before it gives way.
 */
const MAX_RESTARTS = 2;
const NO_BYTES = new Uint8Array();

/**
 * One file, from its offer until it has an outcome or is in the batch. It follows the plan for the
 * file, and says what it needs next. An event that its phase does not take is a violation.
 */
export class IncomingFile {
  readonly path: string;
  size: number | undefined;
  readonly #context: DeliveryContext;
  readonly #entry: Entry;
  readonly #content: KnownContent;
  readonly #locator: Locator;
  #phase: Phase = { name: "ended", stored: false };
  /** Absent if it goes to a stream. */
  #place: Place | undefined;
  #received = 0;
  #restarts = 0;
  #proof: Proof;

  constructor(entry: Entry, content: KnownContent, context: DeliveryContext, locator: Locator) {
    const { path, size } = entry;
    [this.path, this.size, this.#proof] = [path, size, size === undefined ? "unproven" : "whole"];
    [this.#entry, this.#context, this.#locator] = [entry, context, locator];
    context.open.add(this);
    // The digest is only lent, and a file that waits for its turn outlasts that.
    this.#content = locator.ask ? { ...content, digest: content.digest?.slice() } : content;
    if (locator.ask) this.#phase = { name: "unrouted" };
    else this.#begin();
  }

  get need(): Need {
    return needOf(this.#phase);
  }

  /** Whether it has been refused while its bytes were on their way. */
  get isDropping(): boolean {
    return this.#phase.name === "dropping";
  }

  /** For the need "turn": whether it can go on now. */
  get hasTurn(): boolean {
    const context = this.#context;
    return this.#phase.name === "unrouted" ? context.mayRoute() : mayHoldMore(context);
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
    const step = (digest: Uint8Array) =>
      "occupant" in phase
        ? comparison.step(phase.occupant.open(), digest)
        : phase.resumable.partial.read((file) => comparison.step(file, digest));
    const { progress, pause } = this.#context.entrance;
    for (const digest of digests) {
      if (comparison.done) throw unasked("a digest");
      if (phase.name === "comparing") phase.digests?.push(digest.slice());
      progress.checked(attempt(`read ${this.#shownPath}`, () => step(digest)));
      await pause();
    }
    if (!comparison.done) return false;
    await this.#guarded(() =>
      phase.name === "resuming"
        ? this.#enter(afterResuming(this.#context, this, phase))
        : this.#afterComparing(phase)
    );
    return true;
  }

  /** Takes the descriptions of chunks. After the `last` of a round, it has a new need. */
  async match(chunks: Required<Chunk>[], { last }: { last: boolean }): Promise<void> {
    const phase = this.#phase;
    if (phase.name !== "outlining") throw unasked("a chunk");
    const [{ progress, pause }, { occupant, basis }] = [this.#context.entrance, phase];
    await this.#guarded(async () => {
      for (const chunk of chunks) {
        await basis.match(chunk, pause);
        progress.checked(chunk.length);
      }
      const found = last ? basis.conclude() : "more";
      if (found === "more") return;
      const [{ occupancy }, place] = [this.#disk.planner, this.#place!];
      const mayKeep = found === "equal" && occupancy.mayKeep(place, occupant.info);
      if (mayKeep && occupant.isUnchanged()) return await this.#keep(occupant);
      occupancy.ruleOut(place, occupant);
      occupancy.placeDespite(place, occupancy.at(place));
      this.#beginWriting({ basis: found === "nothing" ? undefined : basis });
    });
  }

  /** Called when it turns out to be a `namesake` after its offer. */
  becomeNamesake(): void {
    if (this.#place) markNamesake(this.#place);
  }

  /** Called when the other end says that the file has holes. */
  keepSparse(): void {
    if (this.#phase.name === "outlining") this.#phase.basis.sparse = true;
  }

  /** Called when the other end knows its stream to be whole, and does not merely see a pipe end. */
  vouch(): void {
    if (this.#proof === "unproven") this.#proof = "whole";
  }

  /** Called when the other end says that its file is still being written. */
  markGrowing({ allowed }: { allowed: boolean }): void {
    this.#proof = allowed ? "growing, as allowed" : "unfinished";
  }

  /** For the needs "rival" and "turn". When this resolves, it has a new need. */
  async wait(): Promise<void> {
    const phase = this.#phase;
    if (phase.name === "unrouted") return await this.#locator.ask!().then(() => this.#begin());
    if (phase.name !== "waiting" && phase.name !== "queued") return;
    const [{ signal, progress }, hasWaited] = [this.#context.entrance, phase.name === "waiting"];
    const why = "waiting to see whether the connection that has begun it is still there";
    if (phase.name === "waiting") {
      await outwait(phase.rival, signal, () => progress.warn(this.path, why));
    }
    await this.#guarded(() => this.#beginWriting({ basis: phase.basis, hasWaited }));
  }

  /** Takes the next bytes that are needed. They may be reused once this resolves. */
  write(offset: number, bytes: Uint8Array): Promise<void> | undefined {
    const phase = this.#advance(offset, bytes.length);
    const isWhole = bytes.length === this.size && bytes.length <= BLOCK_BYTES;
    if (phase.name === "writing" && isWhole) {
      return void (phase.whole = this.#context.copyOf(bytes));
    }
    return this.#fill(phase, offset, () => this.#put(phase, bytes, offset));
  }

  /** Takes a run of zeros, which with `hole` need take no room. */
  writeZeros(offset: number, length: number, { hole }: { hole: boolean }): Promise<void> {
    const [phase, end] = [this.#advance(offset, length), offset + length];
    return this.#fill(phase, offset, async () => {
      if (hole && "resumable" in phase && phase.resumable.partial.skip(offset, end)) return;
      for (let at = offset; at < end && phase.name !== "dropping"; at += BLOCK_BYTES) {
        await this.#put(phase, someZeros(Math.min(end - at, BLOCK_BYTES)), at, { sparse: hole });
        await this.#context.entrance.pause();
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
    // The sender of a file that has been refused stops early.
    const ended = phase.name !== "dropping";
    this.#context.limits.checkSize(this.#received, { size: this.size, ended });
    checkLength(this.path, this.#received, this.#content.expectedSize, { ended });
    await this.#guarded(() => this.#complete(phase));
    if (this.#phase.name === "dropping") this.#settle({ stored: false });
  }

  /** Called when the file has grown at the other end. What has come so far is compared again. */
  revise(size: number, modified: number): void {
    const [phase, place, before] = [this.#phase, this.#place, this.size];
    const { limits, entrance } = this.#context;
    if (before === undefined) throw violation("a new size for a stream");
    if (phase.name === "dropping") return this.#settle({ stored: false });
    if (this.#locator.ask) {
      this.#fail(new Unstorable("it has grown since the receiver accepted it"));
      // No bytes follow a revision until they are asked for.
      return void (this.#phase = { name: "ended", stored: false });
    }
    if (!place && this.#received > 0) throw violation("a new version of bytes that have been used");
    limits.checkSize(size, { ended: true });
    limits.checkRoom(size);
    limits.admit(size, this.path, { before });
    releaseAll(phase, { keep: this.#isWorthKeeping });
    entrance.progress.passed(-this.#received);
    [this.size, this.#received] = [size, 0];
    if (phase.name === "streaming") return this.#enter({ ...phase, wanted: allOf(size) });
    this.#phase = { name: "ended", stored: false };
    this.#place = { ...place!, entry: { ...place!.entry, size, modified }, differing: undefined };
    try {
      this.#plan({ hasStarted: true });
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Called when the other end gives the file up. */
  withdraw(reason: string): void {
    const [phase, { outcomes }] = [this.#phase, this.#context];
    // A file that both ends have given up is counted by both.
    if (phase.name === "dropping") outcomes.tally.announce();
    outcomes.withheld(this.path, reason, { streamed: !this.#context.disk });
    if (phase.name === "streaming") phase.stream.abandon(this.#cut(reason));
    releaseAll(phase, { keep: this.#isWorthKeeping });
    this.#settle({ stored: false });
  }

  /** Lets go of its files until {@link resume}, for an entrance that may never come back. */
  suspend(): void {
    const phase = this.#phase;
    if (!isSuspendable(phase)) return;
    if ("occupant" in phase) release(phase.occupant);
    else this.#noteKept(phase, phase.resumable.release());
    this.#phase = { name: "suspended", before: phase };
  }

  /**
   * Call it as each request begins. The file goes on from where it was, or starts over if anything
   * has changed on the disk meanwhile. Restarts are limited, so that two uploads cannot restart
   * each other for ever. A restart after it `gaveWay` for another upload's turn does not count.
   */
  resume({ gaveWay = false } = {}): void {
    const phase = this.#phase;
    const before = phase.name === "suspended" ? this.#phase = phase.before : undefined;
    try {
      this.#locator.revisit();
      if (!before || this.#isAsLeft(before)) return;
      if (!gaveWay && ++this.#restarts > MAX_RESTARTS) throw Unstorable.busy();
      releaseAll(before, { keep: false });
      this.#plan();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Called when another delivery has stored this very file, and answers for it. */
  leaveToOther(): void {
    if (this.#phase.name === "streaming") this.#phase.stream.abandon(this.#cut("it came twice"));
    releaseAll(this.#phase, { keep: true });
    this.#drop();
  }

  /** For its delivery alone. Ends it with no outcome, and keeps the bytes so far. */
  interrupt(): void {
    this.#noteKept(this.#phase, releaseAll(this.#phase, { keep: true }));
    this.#settle({ stored: false });
  }

  get #disk(): Disk {
    return this.#context.disk!;
  }

  get #shownPath(): string {
    return this.#place?.disk ?? printable(this.path);
  }

  /** A long partial file is worth keeping, as whatever has changed will be found by comparing. */
  get #isWorthKeeping(): boolean {
    return this.#phase.name === "resuming" || this.#received >= BLOCK_BYTES;
  }

  /** What a stream is aborted with, if its file will not be whole. */
  #cut(why: string): Error {
    return new CorruptError(printable(`${this.path} did not arrive: ${why}`));
  }

  #begin(): void {
    const [{ path, size }, content, { limits }] = [this.#entry, this.#content, this.#context];
    try {
      const where = this.#locator.locate();
      if (!where) this.#drop();
      else if (where instanceof StreamOutput) {
        this.#enter({ name: "streaming", wanted: allOf(size), stream: where });
        limits.admit(size ?? 0, path);
      } else {
        const plan = this.#disk.planner.file(this.#place = where, content);
        limits.admit(size ?? 0, path);
        this.#follow(plan, content.digest);
      }
    } catch (error) {
      this.#fail(error);
    }
  }

  #plan({ hasStarted = false } = {}): void {
    const skipsComparing = this.#restarts > MAX_RESTARTS;
    const plan = this.#disk.planner.file(this.#place!, { skipsComparing });
    if (plan.action === "write") this.#beginWriting({ hasStarted });
    else this.#follow(plan);
  }

  /** `digest` is that of a small file, if it is known. */
  #follow(plan: FilePlan, digest?: Uint8Array): void {
    if (plan.action === "write") return this.#beginWriting();
    const [{ occupant }, { size }, { entrance }] = [plan, this, this.#context];
    if (plan.action === "keep") {
      this.#stored(keepEqual(this.#context, plan, digest));
      if (digest) entrance.progress.checked(size!);
    } else if (plan.action === "patch") {
      const basis = new Basis(occupant.place.disk, occupant.info, size!);
      this.#enter({ name: "outlining", occupant, basis });
    } else if (size === undefined || entrance.describes === "nothing") {
      const comparison = new ByteComparison(occupant);
      this.#enter({ name: "matching", wanted: allOf(size), occupant, comparison });
    } else {
      const digests = this.#disk.planner.occupancy.keepsBoth(this.#place!) ? [] : undefined;
      this.#enter({ name: "comparing", occupant, comparison: new Comparison(size), digests });
    }
  }

  #beginWriting(how?: Beginning): void {
    this.#enter(beginWriting(this.#context, this, this.#place!, how));
  }

  async #afterComparing({ occupant, comparison, digests }: Comparing): Promise<void> {
    const [{ planner }, place, { pause }] = [this.#disk, this.#place!, this.#context.entrance];
    const isUnchanged = occupant.isUnchanged();
    if (isUnchanged && comparison.differing.length === 0) return await this.#keep(occupant);
    release(occupant);
    if (!isUnchanged) this.#restarts++;
    planner.ruleOut(place, occupant);
    const twin = digests && await planner.twinOf(place, this.size!, (at) => digests[at], pause);
    if (twin) await this.#keep(twin);
    else this.#plan();
  }

  /** Whether the disk is as it was when the phase `before` was suspended. */
  #isAsLeft(before: Phase): boolean {
    if ("occupant" in before) return before.occupant.isUnchanged();
    if (!("resumable" in before)) return true;
    const [{ resumable }, { occupancy }, place] = [before, this.#disk.planner, this.#place!];
    const isIntact = resumable.reclaim();
    this.#context.job.kept.delete(resumable.path!);
    return isIntact && occupancy.canStore(place, occupancy.at(place));
  }

  #enter(phase: Phase): void {
    this.#phase = phase;
    if (!("wanted" in phase) || this.size === undefined) return;
    const received = this.size - bytesIn(phase.wanted);
    this.#context.entrance.progress.passed(received - this.#received);
    this.#received = received;
  }

  /** Checks and counts bytes that have come, and returns the phase that takes them. */
  #advance(offset: number, length: number): Filling {
    const [phase, { limits, entrance }] = [this.#phase, this.#context];
    if (!("wanted" in phase)) throw unasked("a block");
    if (this.size === undefined) limits.admit(length);
    limits.checkSize(this.#received + length, { size: this.size, ended: false });
    checkLength(this.path, this.#received + length, this.#content.expectedSize, { ended: false });
    const [range] = phase.wanted;
    if (offset !== range?.[0] || offset + length > range[1]) throw unasked("a block");
    if ((range[0] += length) === range[1]) phase.wanted.shift();
    this.#received += length;
    entrance.progress.moved(length);
    return phase;
  }

  /** Runs a write at `offset`. After a patch's last write, both ends hash at the same time. */
  #fill(phase: Filling, offset: number, write: () => unknown): Promise<void> {
    const { entrance } = this.#context;
    return this.#guarded(async () => {
      if ("resumable" in phase) await this.#partialOf(phase.resumable);
      if (phase.name !== "patching") return await write();
      const { basis, resumable: { partial }, wanted } = phase;
      await basis.copyBefore(offset, partial, entrance);
      await write();
      await basis.copyBefore(wanted[0]?.[0] ?? Infinity, partial, entrance);
    });
  }

  #put(phase: Filling, bytes: Uint8Array, offset: number, how?: { sparse: boolean }) {
    if (phase.name === "streaming") return phase.stream.write(bytes);
    if ("resumable" in phase) return phase.resumable.partial.write(bytes, offset, how);
    if (phase.name !== "matching") return;
    phase.comparison.add(bytes);
    if (phase.comparison.differs) throw this.#mismatch(phase.occupant);
  }

  /**
   * Returns the open partial file. It must be where a rerun will look for it, so its
   * folder gets its name first, with all else that came before it.
   */
  async #partialOf(resumable: ResumableFile): Promise<PartialFile> {
    const [{ committer }, { folder }] = [this.#disk, this.#place!];
    if (!committer.batch.isEmpty) await committer.batch.commit();
    if (folder.isLost) throw new Unstorable("its folder is not stored");
    return resumable.partial;
  }

  /** Why bytes that could only be compared with `occupant` are not stored. */
  #mismatch(occupant: Occupant): Unstorable {
    this.#disk.planner.ruleOut(this.#place!, occupant);
    if (occupant.isUnchanged()) return Unstorable.inTheWay(occupant.info);
    return new Unstorable("the file that it was compared with has changed, or has gone", "busy");
  }

  /** Ends a file that has all its bytes, by the way that its phase calls for. */
  async #complete(phase: Filling): Promise<void> {
    const [context, proof] = [this.#context, this.#proof];
    if (phase.name === "dropping") return;
    if (phase.name === "streaming") {
      const sha256 = await closeStream(context, phase.stream, proof);
      const { path, size: bytes = this.#received } = this;
      this.#settle({ stored: true });
      const arrival = { path, status: "transferred", bytes, ...sha256 && { sha256 } } as const;
      return context.outcomes.tally.arrived(arrival);
    }
    if (phase.name === "matching") {
      const { occupant, comparison } = phase;
      if (!comparison.isEqual || !occupant.isUnchanged()) throw this.#mismatch(occupant);
      return await this.#keep(occupant);
    }
    const whole = phase.name === "writing" && (this.size === 0 ? NO_BYTES : phase.whole);
    // The resumable path alone keeps what an unfinished file replaces, and gives way to a transfer
    // that has begun the same name.
    if (whole && proof === "whole" && !holderOf(this.#place!.disk)) {
      const storing = storeSmall(context, this.#place!, whole);
      if (storing) await storing;
      return this.#settle({ stored: true });
    }
    const sum = phase.name === "patching" ? phase.basis.verify(phase.sum) : undefined;
    const partial = await this.#partialOf(phase.resumable);
    if (whole) partial.write(whole);
    this.#stored(await storeResumable(context, phase.resumable, { proof, sum }));
  }

  async #keep(occupant: Occupant): Promise<void> {
    const stored = await keepCompared(this.#context, occupant);
    releaseAll(this.#phase, { keep: false });
    this.#stored(stored);
  }

  #stored(stored: Stored): void {
    this.#settle({ stored: true, unread: stored.unread });
    this.#context.outcomes.stored(stored);
  }

  /** Ends the file with no report of its own, as when its folder was refused. */
  #drop(): void {
    this.#settle({ stored: false });
    this.#context.outcomes.tally.dropped();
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
    const isOfStream = phase.name === "streaming" && !(error instanceof Unstorable);
    if (isOfStream || !this.#context.open.has(this)) throw error;
    this.#context.disk?.committer.batch.check();
    const why = Unstorable.from(error, this.#shownPath);
    if (phase.name === "streaming") phase.stream.abandon(this.#cut(why.message));
    // The bytes of a stream exist nowhere else.
    this.#noteKept(phase, releaseAll(phase, { keep: this.size === undefined }));
    this.#settle({ stored: false }, "wanted" in phase ? phase.wanted : undefined);
    this.#context.outcomes.refuse(this.path, why);
  }

  /** Bytes that are still `wanted` may be on their way, and are dropped. */
  #settle(ending: Ending, wanted?: Range[]): void {
    const { open, holding, entrance } = this.#context;
    open.delete(this);
    holding.delete(this);
    this.#phase = wanted ? { name: "dropping", wanted } : { name: "ended", ...ending };
    if (!wanted) entrance.progress.passed(Math.max(0, (this.size ?? 0) - this.#received));
  }

  #noteKept(phase: Phase, size: number): void {
    const path = size > 0 && "resumable" in phase && phase.resumable.path;
    if (path) this.#context.job.kept.set(path, whyUnresumable(this.size, size));
  }
}

export function unasked(what: string): Error {
  return violation(`${what} that was not asked for`);
}
