import assert from "node:assert/strict";
import { HashIndex, NumberRows, TextColumn, TextMap } from "../lib/columns.ts";
import { dice } from "./support/bytes.ts";

Deno.test("columns give back what was put in, across pages and in any order", () => {
  const [roll, texts, numbers] = [dice("columns"), new TextColumn(), new NumberRows(2)];
  const textOf = (row) => row % 7 === 0 ? "" : `é/${row}`;
  for (let row = 0; row < 2000; row++) {
    texts.push(textOf(row));
    numbers.set(row, [row, -(2 ** 52) - row]);
    const earlier = roll(row + 1);
    assert.deepEqual(
      [texts.length, texts.at(earlier), numbers.get(earlier, 0), numbers.get(earlier, 1)],
      [row + 1, textOf(earlier), earlier, -(2 ** 52) - earlier],
    );
  }
});

Deno.test("a text map agrees with a Map", () => {
  const [roll, ours, theirs] = [dice("text map"), new TextMap(), new Map()];
  for (let step = 0; step < 20_000; step++) {
    const key = `d/${roll(5000)}`;
    assert.equal(ours.get(key), theirs.get(key));
    for (const map of [ours, theirs]) map.set(key, step);
  }
});

Deno.test("an index tells apart the rows that have one hash", () => {
  const index = new HashIndex();
  for (let row = 0; row < 100; row++) index.add(-1, row);
  const found = [0, 99, 100].map((wanted) => index.find(-1, (row) => row === wanted));
  assert.deepEqual(found, [0, 99, undefined]);
});
