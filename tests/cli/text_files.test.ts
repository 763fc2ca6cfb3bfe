import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join, utf8 } from "../support/bytes.ts";
import { assertFails, assertSucceeds, listening, sluice } from "../support/cli.ts";
import { certificate, installed, plant, run, tempFolder } from "../support/system.ts";
import { tlsIdentity } from "../../lib/cli/certificates.ts";
import { givenCode } from "../../lib/cli/code.ts";

const little = (text) => Buffer.from(text, "utf16le");
const big = (text) => little(text).swap16();
const latin1 = (text) => Buffer.from(text, "latin1");
const crlf = (text) => text.replaceAll("\n", "\r\n");

const FORMS = {
  "UTF-8": utf8,
  "UTF-8 with a mark": (text) => utf8(`\ufeff${crlf(text)}`),
  "UTF-16LE": little,
  "UTF-16BE": big,
  "UTF-16LE with a mark": (text) => little(`\ufeff${crlf(text)}`),
  "UTF-16BE with a mark": (text) => big(`\ufeff${text}`),
  "CR alone": (text) => utf8(text.replaceAll("\n", "\r")),
  "Ctrl-Z": (text) => utf8(`${crlf(text)}\x1a`),
  "Ctrl-Z in UTF-16": (text) => little(`\ufeff${text}\x1a`),
  "Ctrl-Z after UTF-16": (text) => join([big(text), utf8("\x1a")]),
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
    const [bytes, cause] of [
      [latin1("café-maple-tide"), /legacy code page.*save it as UTF-8/],
      [join([little("\ufeff\0"), little("a\0b\0")]), /UTF-32/],
      [little("\ufefforbit-maple-tide").subarray(0, -1), /not valid UTF-16/],
      [little("паролькод"), /unknown encoding/],
      [utf8("orbit-maple-tide\0"), /control characters/],
      [utf8("long".repeat(300)), /over 1.0 KiB/],
    ]
  ) await assert.rejects(codeIn(bytes), cause);
});

Deno.test("PEM is the same in every form, whatever its comments are in", async () => {
  using temp = tempFolder();
  const block = "-----BEGIN CERTIFICATE-----\nQUJD\n-----END CERTIFICATE-----\n";
  const forms = {
    ...FORMS,
    "a code page": latin1,
    indented: (text) => utf8(text.replace(/^/gm, "  ")),
    "joined from two encodings": () => join([utf8(block.trim()), little(`\ufeff${block}`)]),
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
    key: big(key),
    ours: little(code),
    theirs: FORMS["Ctrl-Z"](code),
  });
  await run("mkfifo", [temp.at("ca")]);
  const options = { cwd: temp.path };
  const identity = ["--tls-cert", "cert", "--tls-key", "key", "--code-file", "ours"];
  await using receiver = await listening(["receive", "-o", "g", ...identity], options);
  const send = ["send", "f", "--to", receiver.address, "--code-file", "theirs", "--tls-ca"];
  assertFails(await sluice([...send, "/dev/zero"], options), 2, /--tls-ca .* is over 16/);
  const [sent] = await Promise.all([
    sluice([...send, "ca"], options),
    Deno.writeFile(temp.at("ca"), little(cert)),
  ]);
  assertSucceeds(sent, await receiver.ended);
});
