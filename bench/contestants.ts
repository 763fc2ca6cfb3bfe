import { type Argv, sluice } from "./processes.ts";
import type { Contestant } from "./race.ts";

/** `sluice send` with `flags` to a plain `sluice receive`. */
export function sluicePair(name: string, ...flags: Argv): Contestant {
  return {
    name,
    listener: ({ port, output }) => sluice("receive", "--port", port, "-o", output),
    client: ({ port, source }) => sluice("send", source, "--to", `127.0.0.1:${port}`, ...flags),
  };
}
