// For `deno run --preload`. Ends the process, with no tidying, just before the first file call
// whose name and path, as in "rename /tmp/f", match the pattern in DIE_BEFORE.

import { interceptFileCalls } from "./file_calls.ts";

const fatal = new RegExp(Deno.env.get("DIE_BEFORE"));
interceptFileCalls(({ name, path }, proceed) => {
  if (fatal.test(`${name} ${path}`)) Deno.kill(Deno.pid, "SIGKILL");
  return proceed();
});
