// Work grows no faster than the job. It is counted in file calls and listed names, and not timed.

import assert from "node:assert/strict";
import { BLOCK_BYTES } from "../../lib/files/blocks.ts";
import { WINDOW } from "../../lib/transfer/wire/messages.ts";
import { createWholeFile, sendHandler } from "../../mod.ts";
import { interceptFileCalls } from "../support/file_calls.ts";
import { digest, plantSparse, room } from "../support/sparse.ts";
import { age, namesIn, plant, tempFolder } from "../support/system.ts";
import { OK, transfer } from "../support/transfer.ts";

const many = (count, entry) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => entry(i)));

async function deliver(temp, sources, receiving) {
  const { codes } = await transfer(sources.map(temp.at), temp.at("out/"), { receiving });
  assert.deepEqual(codes, OK);
}

const rerunOf = (nameOf) => (temp, count) => {
  for (const side of ["", "out/"]) {
    plant(temp.path, many(count, (i) => [`${side}tree/${nameOf(i)}`, "x"]));
  }
  return () => deliver(temp, ["tree"]);
};

/** Each prepares a job of `count` things, and returns the part that is counted. */
const JOBS = {
  "a rerun over names with a tilde": rerunOf((i) => `pkg_1.${i}~2`),
  "a rerun over names like short forms": rerunOf((i) => `P${i}~1.TXT`),
  "numbering many files of one folder"(temp, count) {
    plant(temp.path, many(count, (i) => [`tree/${i}`, "new"]));
    plant(temp.path, many(count, (i) => [`out/tree/${i}`, "old"]));
    return () => deliver(temp, ["tree"], { keepBoth: true });
  },
  "numbering many files of one name"(temp, count) {
    const files = many(count, (i) => [`${i}/f`, "x".repeat(i + 1)]);
    plant(temp.path, files);
    return () => deliver(temp, Object.keys(files), { keepBoth: true });
  },
  "downloading each file of an offer"(temp, count) {
    plant(temp.path, many(count, (i) => [`tree/${i}`, "x"]));
    return async () => {
      const offer = await sendHandler([temp.at("tree")], { secret: false });
      for (let i = 0; i < count; i++) {
        assert.equal(await (await offer(new Request(`http://here/tree/${i}`))).text(), "x");
      }
    };
  },
  "saving nameless streams": (temp, count) => async () => {
    for (let i = 0; i < count; i++) {
      await (await createWholeFile(temp.at("received.bin"), { numbered: true })).writable.close();
    }
    assert.equal(namesIn(temp.path).length, count);
  },
};

for (const [name, prepare] of Object.entries(JOBS)) {
  Deno.test(`${name} costs in proportion to their count`, async () => {
    const costs = [];
    for (const count of [150, 600]) {
      using temp = tempFolder();
      const job = prepare(temp, count);
      let cost = 0;
      using _calls = interceptFileCalls(({ name }, proceed) => {
        const result = name === "readDir" ? [...proceed()] : (cost++, proceed());
        if (name === "readDir") cost += result.length;
        return result;
      });
      await job();
      costs.push(cost);
    }
    assert.ok(costs[1] < 5.5 * costs[0], `${costs}`);
  });
}

/** Counts the file calls below `root`, and the names that they list, until it is disposed of. */
function meter(root) {
  const calls = interceptFileCalls(({ name, path }, proceed) => {
    const result = name === "readDir" ? [...proceed()] : proceed();
    if (path.startsWith(root)) calls.cost += name === "readDir" ? result.length : 1;
    return result;
  });
  return Object.assign(calls, { cost: 0 });
}

const AGED_INBOXES = {
  "earlier copies of its name": (i) => [i === 0 ? "r.json" : `r (${i + 1}).json`, `${i + 1e6}`],
  "other files": (i) => [`other ${i}`, ""],
};

for (const [what, fileOf] of Object.entries(AGED_INBOXES)) {
  Deno.test(`a job costs an inbox about the same, however many ${what} that holds`, async () => {
    const costs = [];
    for (const count of [1500, 6000]) {
      using temp = tempFolder();
      plant(temp.path, { "r.json": "7 bytes" });
      plant(temp.at("out"), many(count, fileOf));
      using calls = meter(temp.at("out"));
      for (const _twice of [1, 2]) await deliver(temp, ["r.json"], { keepBoth: true });
      costs.push(calls.cost);
      assert.equal(namesIn(temp.at("out")).length, count + 1);
    }
    assert.ok(costs[1] < 1.2 * costs[0] && costs[0] < 1500, `${costs}`);
  });
}

Deno.test("each of many files is compared with only the latest copies of its name", async () => {
  using temp = tempFolder();
  const names = Array.from({ length: 100 }, (_, i) => `${i}`);
  for (const name of names) {
    plant(temp.path, { [name]: "new" });
    plant(temp.at("out"), many(140, (i) => [i ? `${name} (${i + 1})` : name, ""]));
  }
  const looked = new Set();
  using _calls = interceptFileCalls(({ path }, proceed) => (looked.add(path), proceed()));
  await deliver(temp, names, { keepBoth: true });
  assert.ok(looked.size < 100 * 100, `${looked.size}`);
});

Deno.test("a rerun finds its copies, though it has more of one name than are usually looked at", async () => {
  using temp = tempFolder();
  const files = many(100, (i) => [`${i}/f`, `${i + 100}`]);
  plant(temp.path, files);
  for (const _twice of [1, 2]) await deliver(temp, Object.keys(files), { keepBoth: true });
  assert.equal(namesIn(temp.at("out")).length, 100);
});

Deno.test("a small file costs about the same calls wherever it goes, and is opened once", async () => {
  const LAYOUTS = [{}, { "tree/ large": new Uint8Array(2 * BLOCK_BYTES) }, { "out/tree/old": "" }];
  for (const layout of LAYOUTS) {
    using temp = tempFolder();
    plant(temp.path, { ...many(6000, (i) => [`tree/${i}`, "x"]), ...layout });
    age(temp.at("tree"));
    let opens = 0;
    using calls = meter(temp.at("out"));
    using _opens = interceptFileCalls(({ name, path }, proceed) => {
      if (name === "open" && path.startsWith(temp.at("tree"))) opens++;
      return proceed();
    });
    await deliver(temp, ["tree"], { fsync: false });
    // Closing a file and removing its stage are two more calls, which are not counted here.
    assert.ok(calls.cost < 7.5 * 6000, `${calls.cost / 6000} calls`);
    // Only the files that were offered before the first answer came are opened twice.
    assert.ok(opens < 6000 + WINDOW + 100, `${opens} opens`);
  }
});

Deno.test("an update of a sparse file arrives sparse, whether the old one was or not", async () => {
  for (const oldIsSparse of [true, false]) {
    using temp = tempFolder();
    plant(temp.path, { out: null });
    plantSparse(temp.at("image"), 64 * BLOCK_BYTES);
    if (oldIsSparse) plantSparse(temp.at("out/image"), 64 * BLOCK_BYTES);
    else Deno.writeFileSync(temp.at("out/image"), Deno.readFileSync(temp.at("image")));
    {
      using file = Deno.openSync(temp.at("image"), { write: true });
      file.seekSync(50 * BLOCK_BYTES + 7, Deno.SeekMode.Start);
      file.writeSync(Uint8Array.of(1));
    }
    await deliver(temp, ["image"], { force: true });
    assert.equal(digest(temp.at("out/image")), digest(temp.at("image")));
    assert.ok(
      room(temp.at("out/image")) <= 2 * room(temp.at("image")),
      `${room(temp.at("out/image"))}`,
    );
  }
});

Deno.test("with force, a large file that is unchanged is read once at each end", async () => {
  using temp = tempFolder();
  plantSparse(temp.at("image"), 64 * BLOCK_BYTES);
  Deno.utimeSync(temp.at("image"), 1e9, 1e9);
  await deliver(temp, ["image"]);
  const read = { [temp.at("image")]: 0, [temp.at("out/image")]: 0 };
  using _calls = interceptFileCalls(({ name, path }, proceed) => {
    const result = proceed();
    if (name === "file.read" && path in read) read[path] += result;
    return result;
  });
  await deliver(temp, ["image"], { force: true });
  assert.deepEqual(Object.values(read), [64 * BLOCK_BYTES, 64 * BLOCK_BYTES]);
});
