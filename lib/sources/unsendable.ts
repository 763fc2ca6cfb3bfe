import { causeOf, CorruptError, LocalError, type SluiceError } from "../errors.ts";
import { printable } from "../files/names.ts";
import type { Change } from "../files/stamp.ts";

/** This file cannot be read as it was offered. Others may be. */
export class Unsendable extends Error {
  /** Absent if the system refused to read it, for which `cause` has the error. */
  readonly change: Change | undefined;

  constructor(why: Change | { cause: unknown }) {
    const changed = typeof why === "string";
    super(changed ? `it ${why} while it was being sent` : `cannot read it: ${causeOf(why.cause)}`);
    if (changed) this.change = why;
    else this.cause = why.cause;
  }

  /** The same as a failure of all the work, where there is no way to skip the file `name`. */
  fatal(name: string, verb: "sent" | "read"): SluiceError {
    return this.change
      ? new CorruptError(printable(`${name} ${this.change} while it was being ${verb}`))
      : new LocalError(`cannot read ${name}: ${causeOf(this.cause)}`, { cause: this.cause });
  }
}

/** Handles a rejection that a later read will meet again, and report. */
export function unlessUnsendable(error: unknown): void {
  if (!(error instanceof Unsendable)) throw error;
}
