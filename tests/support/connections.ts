import assert from "node:assert/strict";
import { noise } from "./bytes.ts";
import { assertSucceeds, listening, sluice } from "./cli.ts";
import { certificate, installed, plant, tempFolder } from "./system.ts";

const ignore = !installed("openssl");

/**
 * Adds a test for each of four kinds of data: a transfer or a raw stream, with a code or without.
 * `claim` ends its name. Of the six ways to connect, it tries those that are `wanted(kind, way)`.
 */
export function testConnections(claim, wanted) {
  let kinds = 0;
  for (const raw of [[], ["--raw"]]) {
    for (const env of [{}, { SLUICE_CODE: "every-pairing-works" }]) {
      const name = `${raw.length ? "a raw stream" : "a transfer"}, ${
        env.SLUICE_CODE ? "with a code" : "plain"
      }`;
      const kind = kinds++;
      Deno.test(`${name}, ${claim}`, { ignore }, async () => {
        using temp = tempFolder();
        plant(temp.path, { f: noise(3e6) });
        const { cert, flags } = await certificate(temp, "server");
        const options = { cwd: temp.path, env };
        const [sending, receiving] = [["send", "f", ...raw], ["receive", "-o", "g"]];
        // Beyond loopback, TLS takes another way in.
        const wide = [...flags, "--host", "0.0.0.0", ...env.SLUICE_CODE ? [] : ["--no-code"]];
        let way = 0;
        for (
          const [listens, dials] of [[[], []], [flags, ["--tls-ca", cert]], [wide, [
            "--tls-ca",
            cert,
          ]]]
        ) {
          for (
            const [own, other] of [[receiving, [...sending, "--to"]], [[...sending, "--listen"], [
              ...receiving,
              "--from",
            ]]]
          ) {
            if (!wanted(kind, way++)) continue;
            await using listener = await listening([...own, ...listens], options);
            assertSucceeds(
              await sluice([...other, listener.address, ...dials], options),
              await listener.ended,
            );
            assert.deepEqual(Deno.readFileSync(temp.at("g")), noise(3e6));
            Deno.removeSync(temp.at("g"));
          }
        }
      });
    }
  }
}
