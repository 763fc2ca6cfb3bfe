import { causeOf, SluiceError } from "../errors.ts";
import { Spoiled } from "../files/partial_file.ts";
import { errnoOf } from "../files/system.ts";
import { cannot } from "../io/system_errors.ts";
import type { Refusal } from "../report/verdict.ts";

/**
 * Failures that are about one name. Any other, such as a full disk, would hit the next file too.
 */
const ABOUT_ONE_ENTRY = Object.values({
  rights: ["EACCES", "EPERM", "EBUSY", "ETXTBSY"],
  name: ["ENAMETOOLONG", "EINVAL", "EILSEQ", "EMLINK"],
  place: ["ENOENT", "EEXIST", "EISDIR", "ENOTDIR", "ENOTEMPTY", "ELOOP", "EXDEV"],
  size: ["EFBIG", "EOVERFLOW"],
  support: ["ENOTSUP", "ENOSYS", "EOTHER"],
}).flat();

/** This entry cannot be stored, but the job can go on. The other end is told the message. */
export class Unstorable extends Error implements Refusal {
  readonly kind: Refusal["kind"];

  constructor(message: string, kind: Refusal["kind"] = "skipped") {
    super(message);
    this.kind = kind;
  }

  static busy(): Unstorable {
    return new Unstorable("another transfer is writing it", "busy");
  }

  /** The user's `route` has said no, perhaps in `words` of its own. */
  static refused(words = ""): Unstorable {
    return new Unstorable(words || "the receiver has refused it", "refused");
  }

  static collision(other?: string): Unstorable {
    const what = other === undefined ? "that of another entry" : `"${other}" on this file system`;
    return new Unstorable(`its name collides with ${what}`);
  }

  static inTheWay({ isFile, isDirectory, isSymlink }: Deno.FileInfo): Unstorable {
    const kind = isDirectory ? "folder" : isSymlink ? "symlink" : "special file";
    const message = `a ${isFile ? "different file" : kind} is in the way`;
    return new Unstorable(message, isFile || isSymlink ? "in the way" : "obstacle");
  }

  /** Returns `error` as the reason to skip the entry at `disk`, or throws it as fatal. */
  static from(error: unknown, disk: string): Unstorable {
    if (error instanceof Unstorable) return error;
    if (error instanceof Spoiled) return new Unstorable(error.message);
    // Deno makes symlinks only for a program that may read and write everywhere.
    if (error instanceof Deno.errors.NotCapable) {
      return new Unstorable("Deno's permissions forbid it");
    }
    const errno = errnoOf(error);
    if (errno === undefined || error instanceof SluiceError) throw error;
    if (!ABOUT_ONE_ENTRY.includes(errno)) throw cannot(`write ${disk}`, error);
    const lacking = errno === "ENOSYS" || errno === "ENOTSUP";
    const why = lacking ? "the file system does not support that" : causeOf(error);
    return new Unstorable(`cannot store it: ${why}`);
  }
}
