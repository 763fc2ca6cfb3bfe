import { release } from "../streams/socket.ts";
import { ignore } from "../streams/waiting.ts";
import type { Address } from "./address.ts";

/** A second socket, through which the bytes of a connection pass before they leave this process. */
export interface Front {
  /** Waits until the end of our direction has left, or nothing has for `timeout` milliseconds. */
  flush(timeout: number | undefined): Promise<void>;
  /** Lets the process exit while it is open. */
  unref(): void;
  /** Called once the connection is closed. Passes on what is left, and closes too. */
  finish(): Promise<void>;
}

/** A client's socket, and where it comes from. */
export interface Accepted {
  conn: Deno.Conn;
  address: Address;
  front?: Front;
  /** It comes through a relay, which takes a half-close for the end of both directions. */
  relayed?: boolean;
  /** Ours in the pairing. Default: "responder". */
  role?: "initiator" | "responder";
}

/** A bound TCP port. */
export interface Port extends Disposable {
  readonly address: Address;
  /** How many descriptors each client takes. */
  readonly descriptorsEach: number;
  /** A `SluiceError` means that no more will come. */
  accept(): Promise<Accepted>;
}

/** Two ports as one, with the address of the first. */
export function joined(...ports: [Port, Port]): Port {
  const accepting = new Map<Port, Promise<Accepted>>();
  return {
    ...ports[0],
    async accept() {
      for (const port of ports) if (!accepting.has(port)) accepting.set(port, port.accept());
      const [port, accepted] = await Promise.race(
        accepting.entries().map((entry) => entry[1].catch(ignore).then(() => entry)),
      );
      accepting.delete(port);
      return await accepted;
    },
    [Symbol.dispose]() {
      for (const port of ports) release(port);
      for (const unclaimed of accepting.values()) {
        unclaimed.then(({ conn }) => release(conn), ignore);
      }
    },
  };
}
