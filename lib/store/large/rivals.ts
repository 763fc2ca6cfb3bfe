/**
 * The transfers that write the same name at the same time, in this process or another.
 *
 * @module
 */

import { NetworkError } from "../../errors.ts";
import { bestEffort, tryLock } from "../../files/system.ts";
import { probe } from "../../io/system_errors.ts";
import { sleep } from "../../streams/waiting.ts";
import type { Line } from "../entrance.ts";
import { workingPath } from "../paths/working_files.ts";

const LOOK_EVERY_MS = 50;
/** A wait that is longer than this is explained. */
const SILENT_WAIT_MS = 1000;

/** A transfer that holds a partial file. */
export interface Writer {
  /** `undefined` for a stream. */
  readonly size: number | undefined;
  /** The connection that brings it, if that can be lost without a word. */
  readonly line: Line | undefined;
  /** Whether it holds the usual partial file of its name, and not a spare one. */
  readonly hasUsualPath: boolean;
  readonly isOpen: boolean;
  /** Set when another transfer has stored the same file, so that no rerun will want its bytes. */
  isOvertaken: boolean;
}

/** Another transfer, of which a file must first find out whether it is still there. */
export interface Rival {
  writer: { readonly isOpen: boolean; readonly line?: Pick<Line, "silence" | "deadAfter"> };
  /** Given if the file is taken for its next try, to end it if it has fallen silent. */
  end?(): void;
}

/** By the final paths of their files. */
const writers = new Map<string, Set<Writer>>();

export function addWriter(disk: string, writer: Writer): void {
  writers.getOrInsert(disk, new Set()).add(writer);
}

export function removeWriter(disk: string, writer: Writer): void {
  const ofName = writers.get(disk);
  if (ofName?.delete(writer) && ofName.size === 0) writers.delete(disk);
}

/** The other writer of `disk` that holds the usual partial file. */
export function holderOf(disk: string): Writer | undefined {
  // The lookup is skipped while the map is empty, as hashing the path is slow.
  if (writers.size === 0) return;
  return writers.get(disk)?.values().find(({ hasUsualPath }) => hasUsualPath);
}

/**
 * The writers of `disk` whose files have `size`, and so may be the same. The most silent is first.
 */
export function doublesOf(disk: string, size: number | undefined): Writer[] {
  const all = size === undefined ? [] : [...writers.get(disk) ?? []];
  return all.filter((other) => other.size === size)
    .sort((a, b) => (b.line?.silence ?? 0) - (a.line?.silence ?? 0));
}

/**
 * Finds the transfer of the same name that a large file or a stream must wait for, to see if it is
 * alive. A silent rival is ended if this file may be its next try. For a rival that could
 * reconnect, that takes equal sizes. Any other rival is left alone: this file is refused if the
 * rival is alive, and goes to a spare partial file if not. `keepsBoth` always allows a spare, so it
 * does not wait for such a rival.
 */
export function rivalOf(
  disk: string,
  { size, line }: Pick<Writer, "size" | "line">,
  { keepsBoth }: { keepsBoth: boolean },
): Rival | undefined {
  const writer = doublesOf(disk, size)[0] ?? holderOf(disk);
  if (!writer && line?.lastTryEndsWithin && (size !== undefined || !keepsBoth)) {
    return otherProcessAt(workingPath(disk, "partial"), line.lastTryEndsWithin);
  }
  if (!line || !writer?.line || writer.line === line) return undefined;
  const areFiles = size !== undefined && writer.size !== undefined;
  const isSuperseded = areFiles && (writer.size === size || !writer.line.isJob);
  const superseded = new NetworkError("it fell silent, and its file is being sent again");
  if (isSuperseded) return { writer, end: () => writer.line!.fail(superseded) };
  return keepsBoth ? undefined : { writer };
}

/** Another process that holds the partial file at `path`. Only a write shows that it is at work. */
function otherProcessAt(path: string, deadAfter: number): Rival | undefined {
  const isHeld = () => {
    using file = probe(path)?.isFile ? bestEffort(() => Deno.openSync(path)) : undefined;
    return file !== undefined && !tryLock(file);
  };
  if (!isHeld()) return;
  const [since, size] = [performance.now(), probe(path)?.size];
  const line = {
    deadAfter,
    get silence() {
      return probe(path)?.size === size ? performance.now() - since : 0;
    },
  };
  return {
    writer: {
      line,
      get isOpen() {
        return isHeld();
      },
    },
  };
}

/**
 * Waits until the connection that holds a partial file has shown itself to be alive, or has let go.
 * A sender that has lost its link is back long before the receiver would notice, so one that stays
 * silent is ended, if it is superseded.
 */
export async function outwait(rival: Rival, signal: AbortSignal, onLong: () => void) {
  const { writer, end } = rival;
  const line = writer.line!;
  for (let [waited, last, ended] = [0, 0, false]; writer.isOpen; waited += LOOK_EVERY_MS) {
    const { silence } = line;
    if (!ended && waited > 0 && silence <= last) return;
    if (waited === SILENT_WAIT_MS && !ended) onLong();
    if (silence >= line.deadAfter) {
      if (!end) return;
      end();
      ended = true;
    }
    last = silence;
    await sleep(LOOK_EVERY_MS, signal);
  }
}
