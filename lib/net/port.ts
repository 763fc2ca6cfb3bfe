import type { Address } from "./address.ts";

/** A client's socket, and where it comes from. */
export interface Accepted {
  conn: Deno.Conn;
  address: Address;
  /** Called once `conn` is closed, and resolves when what was written to it has left this process. */
  finish?(): Promise<void>;
}

/** A bound TCP port. */
export interface Port extends Disposable {
  readonly address: Address;
  /** How many descriptors each client takes. */
  readonly descriptorsEach: number;
  accept(): Promise<Accepted>;
}
