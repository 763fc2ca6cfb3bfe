#!/usr/bin/env -S deno run -A
/**
 * The `sluice` command. Run it with `--help`.
 *
 * @module
 */

import { main } from "./lib/cli/main.ts";

// Exiting outright leaves behind any read of a terminal or a pipe that will never end.
if (import.meta.main) Deno.exit(await main(Deno.args));
