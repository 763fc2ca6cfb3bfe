import { errnoOf } from "../../io/system_errors.ts";
import type { MessageOf } from "../protocol/messages.ts";

/** What is kept of an entry besides its content. */
export interface Attributes {
  /** Permission bits alone: never setuid, setgid or sticky. */
  mode: number;
  time: Date;
}

/** The range of a `Date`, in milliseconds either side of 1970. */
const LATEST = 8.64e15;

export function attributesOf({ mode, seconds, nanoseconds }: MessageOf<"offer">): Attributes {
  const time = seconds * 1000 + Math.floor(nanoseconds / 1e6);
  return { mode: mode & 0o777, time: new Date(Math.max(-LATEST, Math.min(time, LATEST))) };
}

/** Runs `set`. A file system with no modes or times, or a folder of another user's, is no fault. */
export function whereAllowed(set: () => void): void {
  try {
    set();
  } catch (error) {
    if (!["EPERM", "EACCES", "ENOTSUP", "ENOSYS"].includes(errnoOf(error) ?? "")) throw error;
  }
}

export function setMode(disk: string, mode: number): void {
  if (Deno.build.os !== "windows") whereAllowed(() => Deno.chmodSync(disk, mode));
}

export function setTime(disk: string, time: Date): void {
  whereAllowed(() => Deno.utimeSync(disk, time, time));
}
