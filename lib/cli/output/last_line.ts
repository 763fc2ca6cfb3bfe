import type { TransferResult } from "../../report/verdict.ts";
import { formatDuration, formatSize, plural } from "../units.ts";

export interface Outcome extends Partial<TransferResult> {
  bytes: number;
  files: number;
  /** Whatever else the `done` event has. */
  [field: string]: unknown;
}

/** Parts of the last line: "`verb` so much `where` in so long (so fast), `proof` or `caveat`." */
export interface Words {
  verb: string;
  where: string;
  /** What showed that the bytes are all there. Only this, empty or not, makes it verified. */
  proof?: string;
  caveat?: string;
}

const UNFLUSHED = "The destination could not be flushed, so a power cut may still lose it.";

export function lastLine(outcome: Outcome, words: Words, seconds: number): string {
  const time = formatDuration(seconds);
  const ending = [`(${detailsOf(outcome, seconds)})`, ...judgementOf(outcome, words)].join(", ");
  const risk = outcome.unflushed ? ` ${UNFLUSHED}` : "";
  return `${words.verb} ${amountOf(outcome)} ${words.where} in ${time} ${ending}.${risk}`;
}

/** A transfer counts only the files that were sent. Any other job has just a size. */
function amountOf({ bytes, files, transferred = bytes, present = 0, skipped }: Outcome): string {
  const [sent, size] = [plural(files - present, "file"), formatSize(present ? transferred : bytes)];
  if (skipped === undefined) return size;
  return present > 0 && present === files ? sent : `${sent}, ${size},`;
}

function detailsOf(outcome: Outcome, seconds: number): string {
  const { bytes, transferred = bytes, present = 0, unread = 0 } = outcome;
  const compared = present - unread;
  return [
    (transferred > 0 || bytes === 0) && `${formatSize(transferred / seconds)}/s`,
    compared > 0 && `${plural(compared, "file was", "files were")} already there`,
    present === 0 && transferred < bytes && `${formatSize(bytes - transferred)} was already there`,
    unread > 0 && `${plural(unread, "file was", "files were")} left unread, as size and time match`,
  ].filter(Boolean).join("; ");
}

function judgementOf({ files, unread, growing }: Outcome, { proof, caveat }: Words): string[] {
  const which = growing === 1 && files === 1
    ? "it was"
    : plural(growing ?? 0, "file was", "files were");
  return [
    proof && unread ? unread < files && `the rest ${proof}` : proof || caveat,
    growing && `${caveat && !proof ? "and" : "but"} ${which} still growing`,
  ].filter((part) => typeof part === "string");
}
