import {
  type RouteContext,
  type RouteOptions,
  STORE_OPTIONS,
  type StoreOptions,
} from "../store/entrance.ts";
import type { TransferProgress } from "../report/progress.ts";
import type { TransferEntry, TransferResult } from "../report/verdict.ts";
import type { OptionKinds } from "../streams/arguments.ts";
import { WEB_OPTIONS, type WebOptions } from "./gate.ts";

/**
 * What one page sends in one go, or one plain `PUT`. With `once`, it takes in whatever begins while
 * its page is silent, such as the same page after a reload, and has one result for all of them.
 */
export interface UploadBatch {
  /** The host of the client that began it. */
  readonly client: string;
  /** Settles as {@link receive} does. It need not be awaited. */
  readonly result: Promise<TransferResult>;
  /** The names at the top that were written or written into. */
  readonly names: ReadonlySet<string>;
  /** Whether all its bytes came with checksums, as those from the page do. */
  readonly checksummed: boolean;
  /**
   * After a failure, the partial file that is kept. Without `once`, only one that can be resumed
   * is.
   */
  readonly kept: string | undefined;
}

/** Tells `route` who sends a file: the plain `PUT` that brings it, or the page's first request. */
export interface Uploader extends RouteContext {
  /** The host of the client. */
  readonly client: string;
  /** The headers of that request. */
  readonly headers: Headers;
}

/** Options for {@link receiveHandler}. Limits apply to each batch. */
export interface ReceiveHandlerOptions extends WebOptions, StoreOptions, RouteOptions<Uploader> {
  /** Takes one batch, and refuses others while it is at work and after it. Default: false. */
  once?: boolean;
  /**
   * Milliseconds to wait for a page that has lost its connection. `route` and its stream get as long
   * for each answer, or `idleTimeout` if that is longer. Default: 600,000.
   */
  patience?: number;
  /** Called as each batch begins. */
  onBatch?: (batch: UploadBatch) => void;
  /** Called with the verdict on each file. */
  onEntry?: (entry: TransferEntry, batch: UploadBatch) => void;
  /** Called for each entry that is numbered: by `keepBoth`, or as a page has its name twice. */
  onRenamed?: (path: string, storedAs: string, batch: UploadBatch) => void;
  /** Called for each chunk. */
  onProgress?: (progress: TransferProgress, batch: UploadBatch) => void;
  /** Called with what is no failure but should be known. */
  onWarning?: (message: string, batch: UploadBatch) => void;
}

export const RECEIVE_HANDLER_OPTIONS: OptionKinds<ReceiveHandlerOptions> = {
  ...WEB_OPTIONS,
  ...STORE_OPTIONS,
  route: "function",
  once: "boolean",
  patience: "number",
  onBatch: "function",
  onEntry: "function",
  onRenamed: "function",
  onProgress: "function",
  onWarning: "function",
};
