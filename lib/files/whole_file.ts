import { basename, dirname, extname, join } from "node:path";
import { fileWrite } from "../io/files.ts";
import { attempt, cannot, probe } from "../io/system_errors.ts";
import { checkOptions, checkType, type OptionKinds } from "../streams/arguments.ts";
import { writableTo } from "../streams/byte_streams.ts";
import { release } from "../streams/socket.ts";
import { flush } from "./flush.ts";
import { isStartOf, keptWarning } from "./kept_copies.ts";
import { MAX_NAME_BYTES, shorten } from "./names.ts";
import { PartialFile, PRIVATE } from "./partial_file.ts";
import { descriptorOf, isWindowsDevice } from "./special.ts";
import {
  alreadyExists,
  checkFits,
  complete,
  inspectTarget,
  type Target,
  WHOLE_FILE_OPTIONS,
  type WholeFileOptions,
} from "./target.ts";

/** A file that has its final name only once it is whole. */
export interface WholeFile extends Disposable {
  /** Closing this names the file. Aborting it, or disposing of the file first, does not. */
  readonly writable: WritableStream<Uint8Array>;
  /** The final name. */
  readonly path: string;
  /** Where the bytes are until then, and stay after a failure. An empty partial file is removed. */
  readonly partialPath: string | undefined;
  /** Once it is closed: true if it was to be flushed to the disk, and the file system cannot. */
  readonly unflushed: boolean;
  /** Gives up and removes the partial file, after a failure too. A file that is whole stays. */
  discard(): void;
}

/** Options for {@link createWholeFile}. */
export interface CreateWholeFileOptions extends WholeFileOptions {
  /**
   * If the name is taken, uses the next free one: `a.bin`, `a-1.bin`, `a-2.bin`. Default: false.
   */
  numbered?: boolean;
  /** Permission bits, before the umask. A replaced file keeps its own. Default: 0o666. */
  mode?: number;
  /** Leaves holes where the bytes are zeros, if the file system can. Default: false. */
  sparse?: boolean;
}

const OPTIONS: OptionKinds<CreateWholeFileOptions> = {
  ...WHOLE_FILE_OPTIONS,
  numbered: "boolean",
  mode: "number",
  sparse: "boolean",
};

/**
 * Starts a file as `PATH.part`, and flushes and renames it when its stream is closed. An existing
 * file is refused with a `LocalError`, or with `force` replaced at the very end. Something that is
 * not a regular file, such as a FIFO or `/dev/null`, is written in place.
 *
 * @example
 * ```ts
 * import { copy, createWholeFile } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * const folder = await Deno.makeTempDir();
 * const file = await createWholeFile(`${folder}/data`);
 * await assert.rejects(copy(new Blob(["half"]).stream(), file.writable, { expectedBytes: 8 }));
 * assert.deepEqual([...Deno.readDirSync(folder)].map(({ name }) => name), ["data.part"]);
 * await Deno.remove(folder, { recursive: true });
 * ```
 */
export async function createWholeFile(
  path: string,
  options: CreateWholeFileOptions = {},
): Promise<WholeFile> {
  if (checkType("path", path, "string") === "") throw new RangeError("the path must not be empty");
  return await startWholeFile(path, checkOptions(options, "{ force: true }", OPTIONS));
}

/** What the command knows of the data, besides the public options. */
export interface OutputOptions extends CreateWholeFileOptions {
  /** Its size, if that is known. A disk with less room is refused. */
  size?: number;
  /** Asked at the end. If nothing proves the data whole, a file that it replaces is kept. */
  isUnproven?(): boolean;
  /** Whether the data is a file that only grows. A file that is its start then needs no keeping. */
  onlyGrows?: boolean;
  /** Told of a file that is kept. */
  warn?(message: string): void;
}

export async function startWholeFile(path: string, options: OutputOptions): Promise<WholeFile> {
  const target: Target = options.numbered ? { path, inPlace: false } : inspectTarget(path, options);
  if (target.inPlace) return await openInPlace(path, options);

  const finals = options.numbered ? freeNames(path) : undefined;
  const partial = attempt(`write ${path}`, () => {
    const mode = target.replaces ? PRIVATE : options.mode ?? 0o666;
    for (let count = 0;; count++) {
      if (finals) target.path = finals.next().value;
      const partial = PartialFile.create(partialName(target.path, finals ? 0 : count), {
        mode,
        fsync: options.fsync,
      });
      if (partial) return partial;
    }
  });

  let kept: string | undefined;
  const abandon = () => void (kept ??= partial.abandon({ keep: true }));
  const close = async () => {
    if (!partial.isOpen) throw new TypeError("the file was abandoned");
    const { force, fsync, isUnproven, onlyGrows, warn } = options;
    const keeps = force && isUnproven?.() &&
      !(onlyGrows && await partial.read((file) => isStartOf(target.path, file)));
    const tell = (keptAs: string) => warn?.(`${path}: ${keptWarning(keptAs)}`);
    const how = { force: !finals && force, fsync, onDisplaced: keeps ? tell : undefined };
    while (!await complete(partial, target, how)) {
      if (!finals) throw alreadyExists(path);
      target.path = finals.next().value;
    }
  };
  const write = (bytes: Uint8Array) => {
    attempt(`write ${target.path}`, () => partial.write(bytes, partial.size, options));
    return bytes.length;
  };
  return {
    writable: writableTo({
      write,
      close,
      abort: abandon,
      released: () => partial.settle().catch(() => kept = undefined),
    }),
    get path() {
      return finals ? target.path : path;
    },
    get partialPath() {
      return partial.isOpen ? partial.path : kept;
    },
    get unflushed() {
      return partial.isUnflushed;
    },
    discard() {
      abandon();
      if (kept) attempt(`remove ${partial.path}`, () => Deno.removeSync(partial.path));
      kept = undefined;
    },
    [Symbol.dispose]: abandon,
  };
}

async function openInPlace(path: string, { fsync, size }: OutputOptions): Promise<WholeFile> {
  checkFits(path, size);
  const fail = (error: unknown) => Promise.reject(cannot(`write ${path}`, error));
  const info = isWindowsDevice(path) ? undefined : probe(path, Deno.statSync);
  // Opening a descriptor by its name starts a file over, though the shell was told `>>`.
  const append = Boolean(info?.isFile) && descriptorOf(path) !== undefined;
  const file = await Deno.open(path, { write: true, append }).catch(fail);
  const abort = () => release(file);
  const close = async () => {
    // A disk reports that it could not be written only when it is flushed.
    const isFlushed = info?.isBlockDevice || (fsync ?? info?.isFile);
    if (isFlushed) await flush(file).catch(fail);
    file.close();
  };
  const writable = writableTo({ write: fileWrite(file, path), close, abort });
  return {
    writable,
    path,
    partialPath: undefined,
    unflushed: false,
    discard: abort,
    [Symbol.dispose]: abort,
  };
}

/** An earlier attempt's partial file is never reused: it may be the only copy of those bytes. */
function partialName(path: string, count: number): string {
  const suffix = count === 0 ? ".part" : `.${count}.part`;
  return join(dirname(path), shorten(basename(path), MAX_NAME_BYTES - suffix.length) + suffix);
}

/** How many of the numbers before the last one are tried again, as those may have come free. */
const MOST_RETRIED = 64;
/** The last name that was numbered. A listener that saves thousands of streams goes on from it. */
let last: { path: string; count: number } | undefined;

function* freeNames(path: string): Generator<string, never> {
  const extension = extname(path);
  const stem = path.slice(0, path.length - extension.length);
  const nameOf = (count: number) => count === 0 ? path : `${stem}-${count}${extension}`;
  // In a folder that has been emptied, the numbers start again.
  const reached = last?.path === path && probe(nameOf(MOST_RETRIED)) ? last.count : 0;
  for (let count = Math.max(0, reached - MOST_RETRIED);; count++) {
    if (probe(nameOf(count))) continue;
    last = { path, count };
    yield nameOf(count);
  }
}
