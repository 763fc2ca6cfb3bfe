import { LocalError } from "../errors.ts";
import { system } from "../files/system.ts";
import { WHOLE_FILE_OPTIONS, type WholeFileOptions } from "../files/target.ts";
import { isHashed } from "../io/sha256.ts";
import type { Progress } from "../report/progress.ts";
import type { Refusal } from "../report/verdict.ts";
import { checkLimit, type OptionKinds } from "../streams/arguments.ts";
import type { ByteTarget } from "../streams/ends.ts";

/** A file that is offered, as `route` is told of it. */
export interface RouteEntry {
  /**
   * The sender's name for the file, with `/` between folders. No part of it is `..`, but the sender
   * is otherwise free to choose it.
   */
  readonly path: string;
  /** Its size, to which the sender is held. A stream may have none. */
  readonly size: number | undefined;
}

/**
 * What `route` gives for a file: `true` to store it under its own path, `false` to refuse it,
 * another path beneath the output, or a stream to write it to.
 */
export type Route = boolean | string | ByteTarget;

/** Where entries land, and what is admitted. */
export interface StoreOptions extends WholeFileOptions {
  /**
   * A path, read as `cp` does: an existing folder or a trailing slash means "into", and anything
   * else names the one thing that is sent. Or a stream, for a single file. Default: the current
   * folder, where names that start with a dot are then skipped.
   */
  output?: string | ByteTarget;
  /**
   * Something different in the way stays, and the new entry is numbered: `notes (2).txt`. One that
   * is equal to it, or to one of the latest 32 numbered copies, is not stored again. Default:
   * false.
   */
  keepBoth?: boolean;
  /** A larger total of file sizes, after decompression, is a `LimitError`. Default: no limit. */
  maxBytes?: number;
  /** Admits only a single file, of exactly this size. */
  expectedBytes?: number;
  /** Admits only a single file, with this SHA-256 in hex. */
  expectedSha256?: string;
  /** Reports each file's SHA-256 to `onEntry`, which costs another read of it. Default: false. */
  sha256?: boolean;
}

/** What `route` is told of the transfer. */
export interface RouteContext {
  /** Aborts when the transfer has failed, so that a wait, as for a pool, can be given up. */
  readonly signal: AbortSignal;
}

/** The say that a receiver has over each file. */
export interface RouteOptions<Context extends RouteContext = RouteContext> {
  /**
   * Asked about each file before any of its bytes are taken. A `RefusedError` from it, or from its
   * stream, refuses that file, and the sender gets its words. Any other error ends the transfer.
   *
   * A stream is closed only when its file is whole, and is aborted otherwise. The receipt waits for
   * its `close`, so commit there. The next file is asked about only when the stream has ended.
   *
   * `output` is then a folder. It, and the sender's folders, are made only when a file is stored in
   * them. Links are skipped. The sender is not told where a file went.
   */
  route?: (entry: RouteEntry, context: Context) => Route | Promise<Route>;
}

/** The options that need an entrance which tells all of an entry's attributes, as `send` does. */
export interface TreeOptions {
  /**
   * Keeps owners and groups by number, exact modes, hard links, and symlinks wherever they lead. An
   * equal file or a folder that is there gets those attributes too. This trusts the sender with the
   * receiver's rights over the output. What cannot be kept, such as an owner without root, makes a
   * `SkippedError`. Default: false.
   */
  archive?: boolean;
  /**
   * Takes a file that has the sender's size and time for equal. Neither end reads it, so it is not
   * verified or flushed, and it counts in the result's `unread`. Default: false.
   */
  quick?: boolean;
  /**
   * The one name that was asked for at the top. Any other ends the transfer.
   *
   * @internal
   */
  askedName?: string;
}

export const TREE_OPTIONS: OptionKinds<TreeOptions> = {
  archive: "boolean",
  quick: "boolean",
  askedName: "string",
};

/** All the options that a store follows. */
export type Policy = StoreOptions & TreeOptions & RouteOptions;

export const STORE_OPTIONS: OptionKinds<StoreOptions> = {
  ...WHOLE_FILE_OPTIONS,
  output: ["string", "object"],
  keepBoth: "boolean",
  maxBytes: "number",
  expectedBytes: "number",
  expectedSha256: "string",
  sha256: "boolean",
};

export function checkStoreOptions(options: StoreOptions & TreeOptions & { route?: unknown }): void {
  const { output, force, keepBoth, maxBytes, archive, quick, route } = options;
  checkLimit("maxBytes", maxBytes ?? Infinity);
  if (keepBoth && force) throw new TypeError("keepBoth contradicts force");
  if (route && archive) {
    throw new TypeError("route contradicts archive, which copies a tree as it is");
  }
  if (archive && system.os === "windows") {
    throw new LocalError(
      "an exact copy cannot be made on Windows, which has no such owners or modes",
    );
  }
  if (quick && isHashed(options)) throw new TypeError("quick reads no file, so it has no SHA-256");
  const forPaths = keepBoth ? "keepBoth" : archive ? "archive" : route ? "route" : quick && "quick";
  if (forPaths && output !== undefined && typeof output !== "string") {
    throw new TypeError(`${forPaths} needs a path for its output, and not a stream`);
  }
}

/** Awaited between the steps of any long work. It throws once the work has been stopped. */
export type Pause = () => Promise<void> | undefined;

/** A connection that may have been lost without a word. */
export interface Line {
  /** Whether its transfer would go on over a new connection. */
  readonly isJob: boolean;
  /** For how many milliseconds the other end has been waited for. */
  readonly silence: number;
  /** No end that is alive is silent for this long. */
  readonly deadAfter: number;
  /**
   * Set if the other end would try again after a loss, and another process would then serve it. It
   * is the milliseconds within which the process that served its last try will have given up.
   */
  readonly lastTryEndsWithin?: number;
  fail(error: unknown): void;
}

/** A way into the store, such as the wire or the page: what it can do, and whom to tell. */
export interface Entrance {
  /** What messages call the work, as in "the upload is over the limit". */
  readonly name: string;
  /** The most that the other end can tell of a file without sending it. */
  readonly describes: "nothing" | "blocks" | "chunks";
  /**
   * "tree" is depth first, each folder announced, with one receipt at the end. Only the folders in
   * the name of a stream are implied. "single" is one entry at a time in any order, with its
   * folders implied and its own outcome for a receipt.
   */
  readonly order: "tree" | "single";
  readonly progress: Progress;
  readonly signal: AbortSignal;
  readonly pause: Pause;
  /** Lets a job that has connected again take its partial file back from this delivery. */
  readonly line?: Line;
  /**
   * How many milliseconds `route` or its stream may take. An entrance sets this if it cannot tell
   * when its client has gone.
   */
  readonly routePatience?: number;
  /** Told of an error that has come from the user's code, before it is thrown. */
  onUserError?(error: unknown): void;
  /** Told of each entry that this end will not store. */
  onRefused?(path: string, why: Refusal): void;
  /** Told of each entry that is stored without some of the attributes that `archive` asks for. */
  onInexact?(path: string, reason: string): void;
  /** Told of a failure between two calls, so that a slow sender need not find out late. */
  onBroken?(error: unknown): void;
  /** Told of a file that is kept under another name, as unproven data has replaced it. */
  onDisplaced?(path: string, keptAs: string): void;
  /** Told of each entry that is a numbered copy. */
  onRenamed?(path: string, storedAs: string): void;
}
