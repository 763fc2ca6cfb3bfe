import { concat, getUint, putUint } from "../../streams/bytes.ts";
import { Backlog, OVERHEAD_BYTES } from "./backlog.ts";
import type { Role } from "./link.ts";

const ID_BYTES = 16;
const COUNT_BYTES = 8;
/** A sender's hold many blocks, as the end of each goes unused. A receiver says little. */
const BUFFER_BYTES = { sender: 4 * 1024 * 1024, receiver: 64 * 1024 };

/** What a hello says of a job: its id, and how many of the other end's packets this end has. */
export function claimIn(field: Uint8Array | undefined): { id: string; count: number } | undefined {
  if (!field || field.length < ID_BYTES + COUNT_BYTES) return;
  return { id: field.subarray(0, ID_BYTES).toHex(), count: getUint(field, ID_BYTES, COUNT_BYTES) };
}

/** An exchange that both ends remember, so that it can go on over another connection. */
export class Job {
  /** The receiver makes it up. Only its sender is told, so nobody else can continue the job. */
  readonly id: string;
  readonly backlog: Backlog;

  constructor(role: Role, id = crypto.getRandomValues(new Uint8Array(ID_BYTES)).toHex()) {
    this.id = id;
    // Only a receiver reads ahead, and so holds packets.
    this.backlog = new Backlog(BUFFER_BYTES[role], role === "sender" ? OVERHEAD_BYTES : 0);
  }

  /** The `job` of a hello, from an end that has `count` packets. */
  claim(count: number): Uint8Array {
    const field = concat([Uint8Array.fromHex(this.id), new Uint8Array(COUNT_BYTES)]);
    putUint(field, ID_BYTES, COUNT_BYTES, count);
    return field;
  }
}
