import { plainMode, STICKY } from "./files/modes.ts";

/** What is kept of an entry besides its content. */
export interface Attributes {
  /** The permission bits of its source, before the umask: never setuid, setgid or sticky. */
  mode: number;
  /** The bits of a sticky source, for a folder that is sticky here too. */
  stickyMode?: number;
  time: Date;
}

/** The range of a `Date`, in milliseconds either side of 1970. */
const LATEST = 8.64e15;

/** `modified` is in milliseconds since 1970. */
export function attributesOf(mode: number, modified: number): Attributes {
  const time = new Date(Math.max(-LATEST, Math.min(modified, LATEST)));
  return { mode: plainMode(mode), stickyMode: mode & STICKY ? mode & 0o777 : undefined, time };
}
