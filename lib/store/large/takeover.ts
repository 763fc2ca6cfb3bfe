import { NetworkError } from "../../errors.ts";
import { sleep } from "../../streams/waiting.ts";
import type { Rival } from "./file_store.ts";

const LOOK_EVERY_MS = 50;
/** A wait that is longer is worth a word. */
const SILENT_WAIT_MS = 1000;

/**
 * Waits until the connection that holds a partial file has shown itself to be alive, or has let go.
 * A sender that has lost its link is back long before the receiver would notice, so one that stays
 * silent is ended, if it is superseded.
 */
export async function outwait(rival: Rival, signal: AbortSignal, onLong: () => void) {
  const { store, isSuperseded } = rival;
  const line = store.line!;
  for (let [waited, last, ended] = [0, 0, false]; store.isOpen; waited += LOOK_EVERY_MS) {
    const { silence } = line;
    if (!ended && waited > 0 && silence <= last) return;
    if (waited === SILENT_WAIT_MS && !ended) onLong();
    if (silence >= line.deadAfter) {
      if (!isSuperseded) return;
      line.fail(new NetworkError("it fell silent, and its file is being sent again"));
      ended = true;
    }
    last = silence;
    await sleep(LOOK_EVERY_MS, signal);
  }
}
