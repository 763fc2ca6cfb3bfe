/** What is kept of an entry besides its content. */
export interface Attributes {
  /** Permission bits alone: never setuid, setgid or sticky. */
  mode: number;
  time: Date;
}

/** The range of a `Date`, in milliseconds either side of 1970. */
const LATEST = 8.64e15;

/** `modified` is in milliseconds since 1970. */
export function attributesOf(mode: number, modified: number): Attributes {
  return { mode: mode & 0o777, time: new Date(Math.max(-LATEST, Math.min(modified, LATEST))) };
}
