/**
 * What the owner of one of our streams, such as a peer, can do with it while others hold its lock.
 * The standard methods can neither look ahead, nor close a locked stream, nor tell how one has
 * ended.
 *
 * @module
 */

import type { Ending } from "./ending.ts";
import type { Preview } from "./preview.ts";

export interface Controls {
  /** Shows the first bytes without consuming them. */
  preview?: Preview;
  /** How a writable stream stands, and how to close it through whoever holds its lock. */
  ending?: Ending;
  /**
   * For whoever makes sense of a stream's bytes, to tell its owner that this has failed, or with no
   * `failure`, that reading goes on. A cancel cannot say so once the stream has ended.
   */
  onReading?(failure?: { error: unknown }): void;
  /** The `readable` of a socket. Call it before other code reads the socket itself. */
  letGoOfSocket?(): void;
  /** The `writable` of one of our decoders, which calls the `onReading` that it is given. */
  reportsReading?: true;
  /** The `writable` of a decoder that `framed` reads, where an unfinished line is no message. */
  carriesMessages?: true;
}

/** A symbol keeps them out of the public API of the exported stream classes. */
const CONTROLS = Symbol("controls");

export function controlsOf(stream: object & { [CONTROLS]?: Controls }): Controls {
  return stream[CONTROLS] ?? {};
}

export function addControls<T extends object>(stream: T, controls: Controls): T {
  const value = { ...controlsOf(stream), ...controls };
  return Object.defineProperty(stream, CONTROLS, { value, configurable: true });
}

/** For the holder of a stream's lock: offers `close` to its owner, or withdraws the offer. */
export function offerClose(stream: WritableStream, close: Ending["closeHolder"]): void {
  const { ending } = controlsOf(stream);
  if (ending) ending.closeHolder = close;
}

/**
 * Tells the owner of `stream` that reading it has failed. A cancel with no reason is no failure,
 * nor is that of a transform that has all it wants, which only its message tells from other errors.
 */
export function reportFailure(stream: object, error: unknown): void {
  const terminated = error instanceof TypeError &&
    /stream has been terminated/i.test(error.message);
  if (error instanceof Error && !terminated) controlsOf(stream).onReading?.({ error });
}
