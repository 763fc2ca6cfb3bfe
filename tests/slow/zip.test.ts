import assert from "node:assert/strict";
import { zip, zipLength } from "../../lib/web/zip.ts";
import { text } from "../support/bytes.ts";
import { installed, run, tempFolder } from "../support/system.ts";

Deno.test(
  "a zip may hold over 4 GB, and over 65,535 entries",
  { ignore: !installed("unzip") },
  async () => {
    using temp = tempFolder();
    const zeros = new Uint8Array(2 ** 20);
    const entry = (name, size) => ({
      name,
      size,
      mode: 0o644,
      modified: 1e12,
      async *read() {
        for (let left = size; left > 0; left -= zeros.length) {
          yield zeros.subarray(
            0,
            Math.min(left, zeros.length),
          );
        }
      },
    });
    const check = async (entries, ...words) => {
      using file = Deno.openSync(temp.at("a.zip"), { write: true, create: true, truncate: true });
      for await (const bytes of zip(entries)) {
        if (bytes.buffer === zeros.buffer) file.seekSync(bytes.length, Deno.SeekMode.Current);
        else file.writeSync(bytes);
      }
      assert.equal(file.statSync().size, zipLength(entries));
      return text(await run("unzip", words, { cwd: temp.path }));
    };
    const large = [entry("large", 2 ** 32 + 5), entry("after", 7)];
    assert.match(await check(large, "-t", "a.zip", "after"), /after +OK/);
    assert.match(
      text(await run("unzip", ["-l", "a.zip"], { cwd: temp.path })),
      /4294967301 .* large/,
    );
    assert.match(
      await check(Array.from({ length: 66_000 }, (_, n) => entry(`${n}`, 0)), "-tq", "a.zip"),
      /No errors/,
    );
  },
);
