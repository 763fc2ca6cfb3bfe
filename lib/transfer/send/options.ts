import type { TransferOptions } from "../../report/progress.ts";
import type { Reconnect } from "../session/reconnect.ts";

/** Options for {@link send}. */
export interface SendOptions extends TransferOptions {
  /**
   * Patterns as in a `.gitignore` at the top of each folder that is sent. One that is a path from
   * the working folder into a source leaves out that path too.
   */
  exclude?: readonly string[];
  /**
   * True always tries zstd, and false never does. Default: at first towards another machine, and
   * then while the link is the limit and the data shrinks; never with `bytesPerSecond`.
   */
  compress?: boolean;
  /**
   * A file that is still being written is sent as it stood at one moment, and counts in `growing`.
   * By default the transfer then ends with a `SkippedError`. With true it succeeds, and with false
   * the file is skipped.
   */
  allowGrowing?: boolean;
  /** Goes on over new connections when one is lost. A stream needs it at both ends. Default: no. */
  reconnect?: Reconnect;
  /** Called once if the receiver is busy with others. The transfer starts when its turn comes. */
  onWaiting?: () => void;
  /**
   * Called if an abort or a failure takes long to reach a receiver that would otherwise wait for a
   * new connection. The call then rejects when it has, or when the link stalls, within 2 minutes.
   */
  onStopping?: () => void;
}
