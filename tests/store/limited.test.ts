// File systems that lack or limit something. Sluice does without it, and leaves no working file.

import assert from "node:assert/strict";
import { basename } from "node:path";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { download } from "../../mod.ts";
import { noise, sha256, text } from "../support/bytes.ts";
import { assertSucceeds, listening, ROOT, sluice } from "../support/cli.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { httpServer, ranged } from "../support/http.ts";
import { receiver } from "../support/page.ts";
import { age, plant, run, survey, tempFolder } from "../support/system.ts";
import { cutShort, OK, transfer } from "../support/transfer.ts";

const LARGE = noise(9 * BLOCK_BYTES);
const LONG = "n".repeat(140);
const TREE = {
  "d/a": "small",
  [`d/${LONG}`]: LARGE,
  [`d/sub/${LONG}/${LONG}`]: "under long names",
  "d/sub/z": "last",
};
const DIGESTS = { read: (path) => sha256(Deno.readFileSync(path)) };
const refusal = (code, number) => Object.assign(new Error(`No (os error ${number})`), { code });

/** Each gives a hook for the file calls, or a result to put in the place of the real one. */
const LIMITS = {
  "answers a link with an I/O error": () => ({ name }) => {
    if (name === "link") throw refusal("EIO", 5);
  },
  "opens no file for writing twice": () => ({ name, args: [, how] }) => {
    if (name === "open" && how?.write && !how.createNew) throw refusal("EPERM", 1);
  },
  "reads no file that is open for writing": () => {
    const written = new Set();
    return ({ name, path, args }) => {
      if (name === "open") written[args[1]?.write ? "add" : "delete"](path);
      // The kernel answers a short read from its cache, without asking the file system.
      const isRefused = name === "file.truncate" || (name === "file.read" && args[0].length > 4096);
      if (isRefused && written.has(path)) throw refusal("EPERM", 1);
    };
  },
  "cannot shorten a file": () => ({ name }) => {
    if (name === "file.truncate") throw refusal(undefined, 95);
  },
  "gives a file a new inode number whenever it is not open": () => {
    let last = 0;
    return ({ name, path }, proceed) =>
      name === "lstat" && !path.includes(".part") ? { ...proceed(), ino: ++last } : undefined;
  },
  "keeps no times, and moves a file's time as it is closed": () => ({ name }, proceed) => {
    if (name.endsWith("utime")) throw refusal("EPERM", 1);
    const info = name === "file.stat" && proceed();
    return info?.isFile && info.size < 99 && info.size > 0
      ? { ...info, mtime: new Date(1) }
      : undefined;
  },
  "takes names of 143 bytes at most": () => ({ path }) => {
    if (basename(path).length > 143) throw refusal("ENAMETOOLONG", 36);
  },
};

function mount(root, limit) {
  return interceptFileCalls((call, proceed) =>
    (call.path.startsWith(root) ? limit(call, proceed) : undefined) ?? proceed()
  );
}

for (const [name, makeLimit] of Object.entries(LIMITS)) {
  Deno.test(`a file system that ${name} takes a tree, a rerun and an update`, async () => {
    using temp = tempFolder();
    plant(temp.at("src"), TREE);
    age(temp.at("src"));
    const job = [[temp.at("src/d")], temp.at("out/")];
    const deliver = async (receiving, present) => {
      {
        using _mounted = mount(temp.at("out"), makeLimit());
        const { codes, receiver } = await transfer(...job, { receiving });
        assert.deepEqual([codes, receiver.result?.present], [OK, present], receiver.error?.stack);
      }
      assert.deepEqual(survey(temp.at("out"), DIGESTS), survey(temp.at("src"), DIGESTS));
    };
    {
      using _mounted = mount(temp.at("out"), makeLimit());
      await cutShort(...job, ({ transferred }) => transferred > 5 * BLOCK_BYTES);
    }
    await deliver({ sha256: true }, 3);
    await deliver({}, 4);
    plant(temp.at("src"), { "d/a": "SMALL", [`d/${LONG}`]: LARGE.with(9, ~LARGE[9]) });
    await deliver({ force: true }, 2);
  });

  Deno.test(`a file system that ${name} takes a download after a cut`, async () => {
    using temp = tempFolder();
    await using server = httpServer((request, count) =>
      ranged(request, LARGE, { upTo: count === 0 ? 1e6 : Infinity })
    );
    {
      using _mounted = mount(temp.path, makeLimit());
      await assert.rejects(download(server.url(), temp.at(LONG), { retries: 0 }));
      await download(server.url(), temp.at(LONG), { sha256: true });
    }
    assert.deepEqual(survey(temp.path, DIGESTS), { [LONG]: sha256(LARGE) });
  });
}

Deno.test("an upload arrives where a file's time moves as it is closed", async () => {
  for (const before of [{}, { f: "old" }]) {
    using temp = tempFolder();
    plant(temp.path, before);
    using _mounted = mount(
      temp.path,
      ({ name }, proceed) =>
        name === "file.stat" ? { ...proceed(), mtime: new Date(1e12 + 1) } : undefined,
    );
    const { handler, ended } = await receiver({ output: temp.path, force: true });
    const init = { method: "PUT", body: "new", headers: { "content-length": 3 } };
    await handler(new Request("http://here/f", init));
    assert.deepEqual([(await ended).files, survey(temp.path)], [1, { f: "new" }]);
  }
});

Deno.test("with few free inodes, files are replaced a few at a time", async () => {
  using temp = tempFolder();
  const files = (content) =>
    Object.fromEntries(Array.from({ length: 20 }, (_, at) => [`d/${at}`, content]));
  plant(temp.at("src"), files("new"));
  plant(temp.at("out"), files("older"));
  age(temp.at("src"));
  const countInodes = () => Object.keys(survey(temp.at("out"))).length;
  const most = countInodes() + 3;
  using _mounted = mount(temp.at("out"), ({ name, args }) => {
    const makes = (name === "mkdir" && !args[1]?.recursive) || args[1]?.createNew;
    if (makes && countInodes() >= most) throw refusal("ENOSPC", 28);
  });
  const { codes } = await transfer([temp.at("src/d")], temp.at("out"), {
    receiving: { force: true },
  });
  assert.deepEqual([codes, survey(temp.at("out"))], [OK, survey(temp.at("src"))]);
});

Deno.test("with 64 descriptors, 70 files resume and 300 folders are filled", async () => {
  using temp = tempFolder();
  const content = LARGE.subarray(0, BLOCK_BYTES + 9);
  for (let at = 0; at < 300; at++) {
    plant(temp.path, { [`src/d/in ${at}/f`]: "small", [`out/d/in ${at}`]: null });
    if (at >= 70) continue;
    plant(temp.path, { [`src/d/${at}`]: content, [`out/d/.${at}.sluice-v1.part`]: content });
  }
  age(temp.at("src"));
  const through = ["sh", "-c", 'ulimit -n 64 && exec "$@"', "sh"];
  await using receiver = await listening(["receive", "-o", temp.at("out")], { through });
  const sent = await sluice(["send", temp.at("src/d"), "--json", "--to", receiver.address], {
    through,
  });
  assertSucceeds(sent, await receiver.ended);
  assert.equal(sent.events.at(-1).transferred, 70 * 9 + 300 * 5);
  assert.deepEqual(survey(temp.at("out"), DIGESTS), survey(temp.at("src"), DIGESTS));
});

Deno.test("with 64 descriptors, a batch of files that turn out to be there is not stored again", async () => {
  using temp = tempFolder();
  plant(
    temp.path,
    Object.fromEntries(Array.from({ length: 300 }, (_, at) => [`d/${at}`, `${at}`])),
  );
  age(temp.at("d"));
  const program = `
    import { transfer } from "${ROOT}/tests/support/transfer.ts";
    const job = () => transfer(["d"], "out/", { receiving: { keepBoth: true } });
    console.log(JSON.stringify((await Promise.all([job(), job()])).map(({ codes }) => codes)));`;
  const args = ["-c", 'ulimit -n 64 && exec "$@"', "sh", Deno.execPath(), "eval", program];
  assert.equal(text(await run("sh", args, { cwd: temp.path })).trim(), JSON.stringify([OK, OK]));
  assert.deepEqual(survey(temp.at("out/d")), survey(temp.at("d")));
});
