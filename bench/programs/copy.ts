// The library's `copy`, with the buffer size in the third argument.

import { copy } from "../../lib/io/copy.ts";
import { destination, source } from "./ends.ts";

await copy(source, destination, { bufferSize: Number(Deno.args[2]) });
