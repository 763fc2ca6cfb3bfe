import { reasonOf } from "../errors.ts";
import { digestOf } from "../files/digests.ts";
import { printable } from "../files/names.ts";
import { isHashed } from "../io/sha256.ts";
import { StreamOutput } from "../io/stream_output.ts";
import { release } from "../streams/socket.ts";
import type { Attributes } from "../entry.ts";
import type { Destination, EntryKind, Location } from "./paths/destination.ts";
import { Folders, type Replaced } from "./commit/folders.ts";
import type { Whereabouts } from "./table.ts";
import { type FileOffer, IncomingFile } from "./incoming_file.ts";
import { landSmall } from "./large/landing.ts";
import { Leftovers } from "./commit/leftovers.ts";
import { notOneFile } from "./limits.ts";
import { Links } from "./commit/links.ts";
import { markNamesake, type Place } from "./paths/place.ts";
import { Site } from "./site.ts";
import type { DeliveryState } from "./state.ts";
import { Unstorable } from "./unstorable.ts";
import type { Arrival, Receipt, TransferResult } from "../report/verdict.ts";

/** An entry that has no bytes. A folder with no attributes is like any new one. */
export type FolderOrLink =
  | { kind: "folder"; path: string; attributes?: Attributes }
  | { kind: "link"; path: string; target: string; time: Date }
  | { kind: "unknown"; path: string };

/** A delivery of which every entry has its outcome. */
export interface Finished {
  readonly receipt: Receipt;
  /** Call it when the other end has the receipt. Until then a rerun may come, and needs our notes. */
  confirm(): void;
  /** Returns the result if everything arrived, and throws otherwise. */
  verdict(): TransferResult;
}

interface Disk {
  destination: Destination;
  folders: Folders;
  links: Links;
  leftovers: Leftovers;
}

/**
 * The entries that one connection or one batch brings. An entry that cannot be stored gets that as
 * its outcome. Whatever is thrown ends the delivery.
 */
export class Delivery {
  readonly #shared: DeliveryState;
  readonly #output: Disk | StreamOutput;
  /** Whether the options make sense for one file only. */
  readonly #single: boolean;
  #open = true;

  constructor(shared: DeliveryState, opened: Destination | StreamOutput) {
    const { expectedBytes, expectedSha256 } = shared.job.options;
    this.#shared = shared;
    this.#single = shared.job.streams || (expectedBytes ?? expectedSha256) !== undefined;
    this.#output = opened instanceof StreamOutput ? opened : {
      destination: opened,
      folders: new Folders(opened),
      links: new Links(opened),
      leftovers: new Leftovers(shared.job.options, shared.entrance),
    };
  }

  /** Where it writes, unless that is a stream. */
  get location(): Location | undefined {
    return this.#disk?.destination.location;
  }

  /** Whether it takes the small files of a new folder unasked. To flush each would mean waiting. */
  get takesPushes(): boolean {
    return this.#shared.entrance.pushes && !this.#shared.job.options.fsync;
  }

  /** Whether a folder that is offered first will be new, as nothing is in the output yet. */
  async isVacant(): Promise<boolean> {
    return this.takesPushes && !this.#single && await this.#disk?.destination.isVacant() === true;
  }

  /** Takes what the other end now says of the whole delivery. It is held to all of it. */
  expect({ roots, bytes, entries }: { roots?: number; bytes?: number; entries?: number }): void {
    const { limits, tally } = this.#shared;
    if (bytes !== undefined) limits.checkTotal(bytes);
    if (entries !== undefined) tally.announce(Math.max(0, entries - tally.announced));
    if (roots === undefined) return;
    if (this.#single && roots !== 1) throw notOneFile();
    this.#disk?.destination.allowRoots(roots);
  }

  /** Begins a file. What it needs, if anything, is its `need`. */
  file(offer: FileOffer): IncomingFile {
    const { path, size, attributes } = offer;
    this.#announce(path, { alone: !path.includes("/") });
    if (size === undefined) this.#shared.job.streams = true;
    else this.#shared.limits.checkSize(size, { ended: true });
    this.#shared.limits.checkRoom(size ?? offer.expectedSize);
    const disk = this.#output;
    return new IncomingFile(offer, this.#shared, () => {
      if (disk instanceof StreamOutput) return disk;
      const place = this.#locate(disk, path, offer.namesake ? "namesake" : "file");
      if (place && offer.namesake) markNamesake(place);
      if (place && offer.sample) place.sample = offer.sample;
      const revisit = () => this.#enterFolders(disk, path);
      return place && new Site(disk.destination, place, attributes, revisit);
    });
  }

  /** Stores a small file that came unasked, with no waiting. */
  push(path: string, attributes: Attributes, bytes: Uint8Array): void {
    const shared = this.#shared;
    shared.entrance.progress.moved(bytes.length);
    this.#store(path, "pushed file", ({ destination }, place) => {
      shared.limits.admit(bytes.length, path);
      const entry: Arrival = { path, status: "transferred", bytes: bytes.length };
      if (isHashed(shared.job.options)) entry.sha256 = digestOf(bytes).toHex();
      if (!place.hidden) {
        const landed = landSmall(new Site(destination, place, attributes), bytes);
        return shared.arrived({ ...entry, status: landed.status }, landed);
      }
      const stamp = place.hidden.stage.write(place.hidden.path, bytes, attributes);
      shared.stored(entry, place, stamp);
      // It may wait long for its folder's name, and a closure would keep the bytes in memory.
      place.hidden.stage.whenRevealed(shared.arrived.bind(shared, entry, undefined));
    });
  }

  /** Makes a folder or plans a link. "empty" is a new folder, whose small files may be pushed. */
  add(entry: FolderOrLink): "empty" | "accepted" | "refused" {
    const implied = entry.kind === "folder" && !entry.attributes;
    const kind = implied ? "implied folder" : entry.kind === "folder" ? "folder" : "link";
    return this.#store(entry.path, kind, ({ folders, links, leftovers }, place) => {
      if (entry.kind === "unknown") throw new Unstorable("this version does not know its kind");
      if (entry.kind === "link") return (links.add({ ...entry, place }), "accepted");
      const staged = this.takesPushes;
      const made = entry.attributes
        ? folders.make(place, entry.attributes, { staged })
        : folders.ensure(place);
      if (entry.attributes && !made.fresh) leftovers.addFolder(made.place);
      this.#shared.placed(made.place, "folder");
      return made.fresh && staged ? "empty" : "accepted";
    }) ?? "refused";
  }

  /** Called when the other end cannot offer an entry. */
  omit(path: string, reason: string): void {
    this.#checkOpen();
    // Each folder above it is remembered as incomplete, so those must be folders that were offered.
    if (this.#shared.entrance.order === "tree") this.#disk?.destination.checkOnTrail(path);
    this.#shared.job.history?.mention(path);
    this.#shared.tally.announce();
    this.#shared.withheld(path, reason, { streamed: !this.#disk });
  }

  /** Called when the other end says that a file was still being written. */
  growing(path: string, warning: string, how: { allowed: boolean }): void {
    this.#shared.tally.growing(path, warning, how);
    for (const file of this.#shared.open) if (file.path === path) file.doubt(how);
  }

  /** Called when another delivery has stored every entry that this one has refused so far. */
  mended(): void {
    this.#shared.tally.mended();
  }

  /** Where it has put entries called `path`: files of `size`, or without one folders. */
  placesOf(path: string, size: number | undefined): Whereabouts[] {
    return this.#disk ? this.#shared.holdings.find(path, size, this.#disk.destination.diskOf) : [];
  }

  /** Finishes deliveries that went on side by side, and judges them as one. */
  static async finishAll([first, ...others]: Delivery[]): Promise<TransferResult> {
    const finished = [];
    for (const delivery of [first, ...others]) finished.push(await delivery.finish());
    finished.forEach(({ confirm }) => confirm());
    const filesOf = (one: Delivery) =>
      one.#disk && others.length > 0
        ? one.#shared.holdings.files(one.#disk.destination.diskOf)
        : [];
    const counted = new Map(filesOf(first));
    for (const other of others) {
      const files = [...filesOf(other)];
      const repeats = files.filter(([disk, size]) => counted.get(disk) === size);
      first.#shared.tally.absorb(other.#shared.tally, repeats.map(([, size]) => size));
      for (const [disk, size] of files) counted.set(disk, size);
    }
    return finished[0].verdict();
  }

  /** Makes the links and finishes the folders. A file that is still open has not arrived. */
  async finish(): Promise<Finished> {
    const [shared, disk] = [this.#shared, this.#disk];
    const { tally, entrance: { progress, pause } } = shared;
    this.#checkOpen();
    if (this.#single && tally.announced === 0) throw notOneFile();
    if (tally.announced === 0) disk?.destination.checkMayStayEmpty();
    for (const file of shared.open) file.withdraw("it was left unfinished");
    this.#open = false;
    disk?.destination.revealHidden();
    for (const path of shared.job.history?.unfinished ?? []) {
      tally.announce();
      shared.refuse(path, new Unstorable("it was not offered again after the connection was lost"));
    }
    progress.enter("finishing");
    if (disk) await this.#complete(disk);
    const receipt = tally.close();
    const whole = receipt.skipped === 0 && !tally.hasUnfinished;
    if (whole) await disk?.leftovers.remove((path) => shared.holdings.has(path));
    if (whole) disk?.destination.completed();
    this.#warnOfAside(disk?.folders.discardReplaced(shared.incomplete));
    await disk?.folders.finish(pause);
    if (shared.job.options.fsync) await disk?.destination.flush();
    const confirm = () => {
      if (whole) disk?.folders.forget();
      disk?.destination.forget({ whole, files: receipt.files });
    };
    return { receipt, confirm, verdict: () => tally.verdict() };
  }

  /** For the store alone. */
  interrupt(reason: unknown): void {
    this.#open = false;
    try {
      // All that is in a hidden folder is whole, and a rerun need not send it.
      this.#disk?.destination.revealHidden();
    } catch {
      // The first failure is the one to report.
    }
    release(this.#shared.holdings);
    for (const file of this.#shared.open) {
      file.interrupt();
      this.#shared.job.history?.unfinished.add(file.path);
    }
    this.#warnOfAside(this.#disk?.folders.takeReplaced());
    // A sender that broke the rules will not be back to finish.
    if (reasonOf(reason) === "VIOLATION") this.#disk?.destination.forget({ whole: true });
  }

  #warnOfAside(replaced: Replaced[] = []): void {
    for (const { path, aside } of replaced) {
      const text = `what had this name is kept as ${aside}, until the folder is whole`;
      this.#shared.entrance.progress.warn(path, text);
    }
  }

  get #disk(): Disk | undefined {
    return this.#output instanceof StreamOutput ? undefined : this.#output;
  }

  /** Makes the links, and then looks whether all that was stored is still there. */
  async #complete({ destination, links }: Disk): Promise<void> {
    const shared = this.#shared;
    const { pause } = shared.entrance;
    const done = (place: Place, why?: Unstorable) =>
      why ? shared.refuse(place.path, why) : shared.placed(place, "link");
    await links.finish(done, pause);
    using holdings = shared.holdings;
    await holdings.check(destination.diskOf, shared.lost, pause);
  }

  #checkOpen(): void {
    if (!this.#open) throw new TypeError("the delivery has ended");
  }

  /** `alone` says whether the entry could be the one file that some options require. */
  #announce(path: string, { alone }: { alone: boolean }): void {
    this.#checkOpen();
    this.#shared.job.history?.mention(path);
    if (this.#single && (this.#shared.tally.announced > 0 || !alone)) throw notOneFile();
    this.#shared.tally.announce();
  }

  /** Announces an entry, and runs `work` on its place. Gives `undefined` if it is not stored. */
  #store<T>(path: string, kind: EntryKind, work: (disk: Disk, place: Place) => T): T | undefined {
    this.#announce(path, { alone: false });
    const disk = this.#disk;
    try {
      const place = disk && this.#locate(disk, path, kind);
      if (place) return work(disk, place);
      this.#shared.tally.dropped();
    } catch (error) {
      this.#shared.refuse(path, Unstorable.from(error, printable(path)));
    }
  }

  #locate(disk: Disk, path: string, kind: EntryKind): Place | undefined {
    this.#enterFolders(disk, path);
    const place = disk.destination.locate(path, kind);
    const top = place?.top !== undefined;
    const single = this.#shared.entrance.order === "single";
    if (place && (top || single)) disk.leftovers.addEntry(place);
    return place;
  }

  /** Implied folders are looked at for each request, as a long time may pass between two. */
  #enterFolders({ destination, folders, leftovers }: Disk, path: string): void {
    if (this.#shared.entrance.order === "tree") return;
    destination.makeHome();
    for (let end = path.indexOf("/"); end >= 0; end = path.indexOf("/", end + 1)) {
      const place = destination.locate(path.slice(0, end), "implied folder");
      if (!place) continue;
      this.#shared.tellName(folders.ensure(place).place);
      leftovers.addEntry(place);
    }
  }
}
