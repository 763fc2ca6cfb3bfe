import { causeOf, SluiceError } from "../../errors.ts";
import { errnoOf } from "../../files/system.ts";
import { cannot } from "../../io/system_errors.ts";

/** Failures that are about one name. Any other, such as a full disk, would hit the next file too. */
const ABOUT_ONE_ENTRY = new Set(
  [
    "EACCES",
    "EPERM",
    "ENAMETOOLONG",
    "EINVAL",
    "EILSEQ",
    "ENOENT",
    "ENOTSUP",
    "EMLINK",
    "EEXIST",
    "ENOSYS",
    "EFBIG",
    "EOVERFLOW",
    "EBUSY",
    "ETXTBSY",
    "EISDIR",
    "ENOTDIR",
    "ENOTEMPTY",
    "ELOOP",
    "EOTHER",
  ],
);

/** This entry cannot be stored, but the transfer can go on. The sender is told the message. */
export class Unstorable extends Error {
  /** Whether something that is already there is the reason. */
  conflict = false;

  static conflict(reason: string): Unstorable {
    return Object.assign(new Unstorable(reason), { conflict: true });
  }

  static collision(other?: string): Unstorable {
    const what = other === undefined ? "that of another entry" : `"${other}" on this file system`;
    return new Unstorable(`its name collides with ${what}`);
  }

  static inTheWay({ isFile, isDirectory, isSymlink }: Deno.FileInfo): Unstorable {
    const kind = isDirectory ? "folder" : isSymlink ? "symlink" : "special file";
    return Unstorable.conflict(`a ${isFile ? "different file" : kind} is in the way`);
  }

  /** Returns `error` as the reason to skip the entry at `disk`, or throws it as fatal. */
  static from(error: unknown, disk: string): Unstorable {
    if (error instanceof Unstorable) return error;
    // Deno makes symlinks only for a program that may read and write everywhere.
    if (error instanceof Deno.errors.NotCapable) {
      return new Unstorable("Deno's permissions forbid it");
    }
    const errno = errnoOf(error);
    if (errno === undefined || error instanceof SluiceError) throw error;
    if (!ABOUT_ONE_ENTRY.has(errno)) throw cannot(`write ${disk}`, error);
    const lacking = errno === "ENOSYS" || errno === "ENOTSUP";
    return new Unstorable(
      `cannot store it: ${lacking ? "the file system does not support that" : causeOf(error)}`,
    );
  }
}
