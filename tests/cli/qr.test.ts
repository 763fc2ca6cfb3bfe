import assert from "node:assert/strict";
import { qrLines } from "../../lib/cli/output/qr.ts";
import { text } from "../support/bytes.ts";
import { installed, run, tempFolder } from "../support/system.ts";

Deno.test("a real reader decodes the QR code, as a terminal draws it", {
  ignore: !installed("zbarimg"),
}, async () => {
  using temp = tempFolder();
  const url = "http://[fd77::1]:8888/orbit-maple-tide/";
  const halves = (await qrLines(url)).flatMap((line) =>
    ["█▀", "█▄"].map((lit) => [...line].map((c) => lit.includes(c) ? "0 " : "1 "))
  );
  const rows = halves.flatMap((row) => Array(4).fill(row.map((pixel) => pixel.repeat(4)).join("")));
  Deno.writeTextFileSync(
    temp.at("code.pbm"),
    `P1 ${4 * halves[0].length} ${rows.length}\n${rows.join("\n")}\n`,
  );
  assert.equal(
    text(await run("zbarimg", ["-q", "--raw", "--nodbus", temp.at("code.pbm")])),
    `${url}\n`,
  );
});
