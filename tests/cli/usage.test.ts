import assert from "node:assert/strict";
import { parseArguments } from "../../lib/cli/args/arguments.ts";
import { helpOf } from "../../lib/cli/args/help.ts";
import { COMMANDS } from "../../lib/cli/commands.ts";
import { FLAGS } from "../../lib/cli/args/flags.ts";
import { ProgressLine } from "../../lib/cli/output/progress.ts";
import {
  formatDuration,
  formatSize,
  parseRate,
  parseSize,
  parseTimeout,
} from "../../lib/cli/units.ts";
import { text } from "../support/bytes.ts";
import { assertFails, ROOT, sluice } from "../support/cli.ts";
import { tempFolder } from "../support/system.ts";

Deno.test("sizes and times are read as people type them", () => {
  const sizes = {
    "0": 0,
    "12B": 12,
    "500k": 512_000,
    "10M": 10 * 2 ** 20,
    "1.5GiB": 1.5 * 2 ** 30,
    "5 GB": 5e9,
    "1.1kb": 1100,
    "9007199254740991": 2 ** 53 - 1,
  };
  for (const [typed, bytes] of Object.entries(sizes)) assert.equal(parseSize(typed), bytes, typed);
  for (const typed of ["", "-1", "1.5", "1,000", "1e3", "10X", "M", "8P"]) {
    assert.throws(() => parseSize(typed), RangeError, typed);
  }
  assert.equal(parseRate("2M/s"), 2 ** 21);
  assert.deepEqual(["30", "30s", "2m", "1.5h", "250ms", "0"].map(parseTimeout), [
    30e3,
    30e3,
    120e3,
    5400e3,
    250,
    Infinity,
  ]);
  assert.throws(() => parseTimeout("soon"), RangeError);
});

Deno.test("sizes and times are shown as people read them", () => {
  assert.deepEqual([0, 1023, 1024, 2 ** 20 - 1, 5 * 2 ** 30].map(formatSize), [
    "0 B",
    "1023 B",
    "1.0 KiB",
    "1.0 MiB",
    "5.0 GiB",
  ]);
  assert.deepEqual([0.123, 9.5, 59.6, 3725].map(formatDuration), [
    "0.12s",
    "9.5s",
    "1m00s",
    "1h02m",
  ]);
});

Deno.test("the progress line has bytes, percent, rate and time left, and fits", () => {
  const line = new ProgressLine();
  const at = (bytes, more) => ({ bytes: bytes * 2 ** 20, total: 100 * 2 ** 20, ...more });
  line.draw(at(40), 80, 0);
  assert.equal(
    line.draw(at(50), 80, 2000),
    "[##########..........]   50%  50.0 MiB of 100.0 MiB  5.0 MiB/s  10s left",
  );
  assert.equal(
    line.draw(at(50, { phase: "checking", checked: 2048 }), 60, 2100),
    " 50%  50.0 MiB of 100.0 MiB  checking 2.0 KiB",
  );
  assert.equal(line.draw(at(99.99), 10, 2200), " 99%  100");
});

Deno.test("a mistake in the arguments is named", () => {
  for (
    const [command, args, pattern] of [
      ["receive", ["--prot", "1"], /unknown flag --prot; did you mean --port\?/],
      ["receive", ["--port"], /--port needs a value/],
      ["receive", ["-o", "--json"], /-o needs a value/],
      ["receive", ["--port", "1", "--port", "2"], /given twice/],
      ["receive", ["--max-size", "lots"], /--max-size: "lots" is not a size/],
      ["receive", ["--code", "x"], /SLUICE_CODE/],
      ["receive", ["--sha256=abc"], /--expect-sha256/],
      ["receive", ["--sha256", "a".repeat(64)], /--expect-sha256/],
      ["receive", ["file"], /unexpected argument "file"/],
      ["send", [], /send needs PATH/],
      ["frames", ["--delimiter", "\\q"], /\\q is not/],
    ]
  ) assert.throws(() => parseArguments(command, args), pattern);
  assert.deepEqual(
    parseArguments("send", ["-", "--exclude=a", "--exclude", "b", "-q", "--", "--odd"]),
    { flags: { exclude: ["a", "b"], quiet: true }, operands: ["-", "--odd"] },
  );
});

Deno.test("a flag that could not take effect is exit 2, never ignored", async () => {
  using temp = tempFolder();
  for (
    const args of [
      [],
      ["recieve"],
      ["receive", "--lan", "--host", "::1"],
      ["receive", "--from", "localhost", "--keep"],
      ["receive", "--keep", "-o", "-"],
      ["receive", "--tls-cert", "x"],
      ["send", "-", "--port", "1"],
      ["send", "-", "--raw", "--compress"],
      ["send", "-", "--compress", "--no-compress"],
      ["send", ".", "--expect-size", "1"],
      ["send", "-", "--name", "../x"],
      ["get", "ftp://localhost/x"],
      ["get", "http://localhost/", "--resolve", "-o", "x"],
      ["relay", "--port", "0", "--to", "localhost"],
      ["frames", "--size", "1", "--length", "u8"],
    ]
  ) assertFails(await sluice(args, { cwd: temp.path }), 2, /--help$/);
  assert.equal((await sluice(["receive", "--json", "--nope"])).events[0].code, "USAGE");
});

Deno.test("the table of flags names only flags, and a conflict is named in either order", () => {
  for (const [name, { contradicts = [], not = [], needs }] of Object.entries(FLAGS)) {
    for (const other of [...contradicts, ...not, needs ?? name]) assert.ok(FLAGS[other], other);
  }
  for (
    const [command, first, second, pattern] of [
      ["receive", "--force", "--keep-both", /--force contradicts --keep-both/],
      ["receive", "--raw", "--reconnect=1m", /--reconnect does not work with --raw/],
      ["receive", "--udp", "--keep", /--keep does not work with --udp/],
      ["receive", "--via=a:1", "--lan", /--lan does not work with --via/],
      ["receive", "--from=a", "--port=1", /--port is for the end that listens/],
      ["receive", "--tls", "--port=1", /--tls is for the end that dials/],
      ["frames", "--size=1", "--little-endian", /--little-endian needs --length/],
    ]
  ) {
    assert.throws(() => parseArguments(command, [first, second]), pattern);
    assert.throws(() => parseArguments(command, [second, first]), pattern);
  }
  assert.equal(parseArguments("receive", ["--raw", "--reconnect=0"]).flags.reconnect, 0);
});

Deno.test("help and version go to stdout", async () => {
  const { version } = JSON.parse(Deno.readTextFileSync(`${ROOT}/deno.json`));
  assert.equal(text((await sluice(["--version"])).stdout), `sluice ${version}\n`);
  assert.equal(text((await sluice(["get", "--help"])).stdout), `${helpOf("get")}\n`);
  for (const name of Object.keys(COMMANDS)) {
    assert.ok(helpOf(name).split("\n").every(({ length }) => length <= 105), name);
  }
});

Deno.test("the manual has every flag", () => {
  const manual = Deno.readTextFileSync(`${ROOT}/docs/command-line.md`);
  assert.deepEqual(
    Object.keys(FLAGS).filter((name) => !new RegExp(`--${name}(?![\\w-])`).test(manual)),
    [],
  );
});
