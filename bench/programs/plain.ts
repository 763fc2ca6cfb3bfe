// Deno's own `pipeTo`. From a file it runs in Rust: the nearest thing that Deno has to `sendfile`.

import { destination, source } from "./ends.ts";

await source.readable.pipeTo(destination.writable);
