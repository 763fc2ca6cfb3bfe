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
