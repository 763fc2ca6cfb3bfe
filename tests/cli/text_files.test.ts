import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice } from "../support/cli.ts";
import { certificate, installed, plant, run, survey, tempFolder } from "../support/system.ts";
import { tlsIdentity } from "../../lib/cli/args/certificates.ts";
import { withPatterns } from "../../lib/cli/args/patterns.ts";
import { givenCode } from "../../lib/cli/args/code.ts";

const little = (text) => Buffer.from(text, "utf16le");
const big = (text) => little(text).swap16();
const latin1 = (text) => Buffer.from(text, "latin1");
const crlf = (text) => text.replaceAll("\n", "\r\n");

const FORMS = {
  "UTF-8": utf8,
  "UTF-8 with a mark": (text) => utf8(`\ufeff${crlf(text)}`),
  "UTF-16LE with a mark": (text) => little(`\ufeff${crlf(text)}`),
  "UTF-16BE with a mark": (text) => big(`\ufeff${text}`),
  "CR alone": (text) => utf8(text.replaceAll("\n", "\r")),
};

async function codeIn(bytes) {
  using temp = tempFolder();
  plant(temp.path, { code: bytes });
  return await givenCode({ "code-file": temp.at("code") }, new AbortController().signal);
}

Deno.test("a code is the same in every form that its file may have", async () => {
  for (const [name, save] of Object.entries(FORMS)) {
    assert.equal(await codeIn(save("Café maple-жук\n")), "café-maple-жук", name);
  }
});

Deno.test("a code file that is in doubt is refused with the cause", async () => {
  for (
    const bytes of [
      latin1("café-maple-tide"),
      little("\ufeff\0a\0b\0"),
      little("\ufefforbit-maple-tide").subarray(0, -1),
      little("orbit-maple-tide"),
      little("паролькод"),
      utf8("orbit-maple-tide\r\n\x1a"),
    ]
  ) await assert.rejects(codeIn(bytes), /is not plain text: save it as UTF-8/);
  await assert.rejects(codeIn(utf8("long".repeat(300))), /over 1.0 KiB/);
});

Deno.test("PEM is the same in every form, whatever its comments are in", async () => {
  using temp = tempFolder();
  const block = "-----BEGIN CERTIFICATE-----\nQUJD\n-----END CERTIFICATE-----\n";
  const forms = {
    ...FORMS,
    "a code page": latin1,
    indented: (text) => utf8(text.replace(/^/gm, "  ")),
    "joined with no line break": () => utf8(block.trim() + block),
  };
  for (const [name, save] of Object.entries(forms)) {
    plant(temp.path, { pem: save(`Issued to Zoë\n${block}${block}`) });
    const { cert, key } = await tlsIdentity({
      "tls-cert": temp.at("pem"),
      "tls-key": temp.at("pem"),
    });
    for (const text of [cert, key]) assert.ok(`\n${text}`.includes(`\n${block}${block}`), name);
  }
});

Deno.test("the command takes all four files as Windows saves them, from a pipe too", {
  ignore: !installed("openssl"),
}, async () => {
  using temp = tempFolder();
  const files = await certificate(temp, "server");
  const [cert, key] = [files.cert, files.key].map((path) => Deno.readTextFileSync(path));
  const code = "orbit-maple-tide\n";
  plant(temp.path, {
    f: "private",
    cert: FORMS["UTF-16LE with a mark"](cert),
    key: FORMS["UTF-16BE with a mark"](key),
    ours: FORMS["UTF-16LE with a mark"](code),
    theirs: FORMS["UTF-8 with a mark"](code),
  });
  await run("mkfifo", [temp.at("ca")]);
  const options = { cwd: temp.path };
  const identity = ["--tls-cert", "cert", "--tls-key", "key", "--code-file", "ours"];
  await using receiver = await listening(["receive", "-o", "g", ...identity], options);
  const send = ["send", "f", "--to", receiver.address, "--code-file", "theirs", "--tls-ca"];
  assertFails(await sluice([...send, "/dev/zero"], options), 2, /--tls-ca .* is over 16/);
  const [sent] = await Promise.all([
    sluice([...send, "ca"], options),
    Deno.writeFile(temp.at("ca"), FORMS["UTF-16LE with a mark"](cert)),
  ]);
  assertSucceeds(sent, await receiver.ended);
});

async function patternsIn(bytes, exclude) {
  using temp = tempFolder();
  plant(temp.path, { list: bytes });
  const flags = { "exclude-from": [temp.at("list")], exclude };
  return (await withPatterns(flags, new AbortController().signal)).exclude;
}

Deno.test("a list of patterns is the same in every form, and one that is in doubt is refused", async () => {
  const list = "*.key\n\n# logs\ncafé/ \t\nends\\ \n\\#1";
  const patterns = ["*.key", "café/", "ends\\ ", "\\#1", "!a.key"];
  for (const [name, save] of Object.entries(FORMS)) {
    assert.deepEqual(await patternsIn(save(list), ["!a.key"]), patterns, name);
  }
  assert.equal(await patternsIn(utf8("# nothing yet\n")), undefined);
  for (const save of [latin1, little]) {
    await assert.rejects(patternsIn(save(list)), /not plain text/);
  }
});

Deno.test("--exclude-from leaves out what its lines name, and a missing list sends nothing", async () => {
  using temp = tempFolder();
  const cwd = temp.path;
  plant(cwd, { "p/.env": "", "p/a.log": "", "p/b.log": "", "p/f": "", list: "p/.env \n*.log\n" });
  await using receiver = await listening(["receive", "-o", "out"], { cwd });
  const send = (list) =>
    sluice(["send", "p", "--to", receiver.address, "--exclude=!b.log", "--exclude-from", list], {
      cwd,
    });
  assertFails(await send("missing"), 1, /cannot read missing/);
  assertSucceeds(await send("list"), await receiver.ended);
  assert.deepEqual(survey(temp.at("out")), { "b.log": "", f: "" });
});
