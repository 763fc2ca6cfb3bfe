import assert from "node:assert/strict";
import { assertFails, sluice } from "../support/cli.ts";
import { head, httpServer, tcpServer } from "../support/http.ts";
import { reservePort } from "../support/system.ts";

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

Deno.test("a relay that is down, or is something else, is one clear line", async () => {
  await using web = tcpServer((_, conn) =>
    conn.write(new TextEncoder().encode(head("400 Bad Request"))).then(() => pause(300))
  );
  await using silent = httpServer(() => []);
  using down = reservePort();
  await Promise.all(
    [[down.number, /relay is out of reach.*refused/], [
      web.port,
      /not a transit relay: it said something else/,
    ], [silent.port, /not a transit relay: it said nothing/]].map(async ([port, pattern]) => {
      const result = await sluice(["send", "-", "--via", `:${port}`]);
      assertFails(result, 3, pattern);
      assert.equal(result.stderr, `${result.last}\n`);
    }),
  );
  assertFails(
    await sluice(["send", "-", "--via", ":1"], { env: { SLUICE_CODE: "orbit-maple-tide" } }),
    2,
    /starts with a number/,
  );
  assertFails(
    await sluice(["send", "-", "--via", ":1"], { env: { SLUICE_CODE: "12345678-ab" } }),
    2,
    /8 characters/,
  );
});
