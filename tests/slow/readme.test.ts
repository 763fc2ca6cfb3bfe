// The rows of the README's table, typed into two terminals on two hosts.

import assert from "node:assert/strict";
import { ROOT } from "../support/cli.ts";
import { RELAY, scene } from "../support/scene.ts";
import { survey } from "../support/system.ts";
import { CODE_LINE } from "../support/terminal.ts";

const [table] = /^\| The other end is[^]*?\n\n/m.exec(Deno.readTextFileSync(`${ROOT}/README.md`));
const commandsIn = (cell) =>
  Array.from(
    cell.matchAll(/`(.*?)`/g),
    ([, line]) => line.replace("HOST", "10.0.0.1").replace("RELAY:4001", RELAY),
  );
const ROWS = table.trim().split("\n").slice(2).flatMap((row) => {
  const [, , here, there] = row.split("|");
  return commandsIn(here).map((line) => [line, commandsIn(there)[0]]);
});

Deno.test("the README has a row for each way to meet", () => {
  const typed = ROWS.flat().join(" ");
  for (const word of ["--find", "--to", "--via", "--web", "nc "]) assert.ok(typed.includes(word));
});

/** Empties the receiver's folder, and returns a check that the other host's file has come to it. */
function expecting(here, { a, b, folderOf }) {
  const [receiver, content] = here.includes("receive") ? [a, "b"] : [b, "a"];
  Deno.removeSync(`${folderOf(receiver)}/FILE`);
  return () => assert.deepEqual(Object.values(survey(folderOf(receiver))), [content]);
}

const WAITS = /Code.*: $|code here: $|PowerShell.*\n/;

for (const [here, there] of ROWS.filter(([, there]) => there?.startsWith("sluice"))) {
  for (const order of ["here first", "there first, with a typo"]) {
    scene(`${here} / ${there}: ${order}`, async (given) => {
      const { a, b, terminalOn, startRelay } = given;
      const arrived = expecting(here, given);
      const relayed = here.includes("--via");
      if (relayed) await startRelay();
      const ends = [[await terminalOn(a), here], [await terminalOn(b), there]];
      const inOrder = order === "here first" ? ends : ends.toReversed();
      for (const [screen, line] of inOrder) {
        await screen.type(line);
        await screen.sees(WAITS);
      }
      // At a relay both show a code, and that of the first is read out.
      const [[shows], [asks]] = relayed ? inOrder : ends;
      const [, code] = CODE_LINE.exec(shows.screen());
      if (order !== "here first") {
        await asks.type(`${code}q`);
        await asks.sees(/"\w+q" is not a word.*\nCode.*: $/);
      }
      await asks.type(code);
      for (const [screen] of ends) await screen.succeeds();
      arrived();
    });
  }
}

// A link must be shown before it is opened, and netcat does not wait, so these have one order.
for (const [here, there] of ROWS.filter(([, there]) => !there?.startsWith("sluice"))) {
  scene(`${here} / ${there ?? "the curl line that it shows"}`, async (given) => {
    const { a, b, terminalOn } = given;
    const arrived = expecting(here, given);
    const [near, far] = [await terminalOn(a), await terminalOn(b)];
    await near.type(here);
    const [, shown] = await near.sees(there ? /Listening/ : /Or run: (.*)\n/);
    await far.type(there ?? shown);
    await far.succeeds();
    if (here.includes("receive")) await near.succeeds();
    else await near.sees(/Served FILE/);
    arrived();
  });
}
