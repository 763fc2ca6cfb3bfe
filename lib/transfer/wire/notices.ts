/**
 * What both ends tell their users of one message, so that they tell the same.
 *
 * @module
 */

import { wordsFor } from "../../files/names.ts";
import type { PlannedEntry } from "../../report/verdict.ts";
import type { MessageOf } from "./messages.ts";

export function unkeptWarning({ hardLinks, specialBits, owners }: MessageOf<"unkept">): string {
  const lost = [
    hardLinks && "hard links",
    specialBits && "setuid, setgid or sticky bits",
    owners && "owners and groups",
  ].filter((words) => typeof words === "string");
  return `The source's ${wordsFor(lost)} are not kept, as the receiver has no --archive.`;
}

export function plannedEntry(message: MessageOf<"planned">): PlannedEntry {
  const { kind, status, size, path, storedAs } = message;
  return {
    path,
    status,
    ...kind !== "unknown" && kind !== "bytes" && { kind },
    ...kind === "file" && { bytes: size },
    ...storedAs && { storedAs },
  };
}
