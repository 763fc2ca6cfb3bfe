// Typing the code, on a pseudo-terminal.

import assert from "node:assert/strict";
import { slipsIn } from "../../lib/cli/connect/code_prompt.ts";
import { noise } from "../support/bytes.ts";
import { assertSucceeds, listening, start } from "../support/cli.ts";
import { plant, survey, tempFolder } from "../support/system.ts";
import { hasTerminals, terminal } from "../support/terminal.ts";

const CODE = "48213-orbit-maple-tide";

/** A receiver with a code, and a terminal on which `send` has asked for it. */
function asked(name, body, { receive = [], send = "f" } = {}) {
  Deno.test(name, { ignore: !hasTerminals }, async () => {
    using temp = tempFolder();
    plant(temp.path, { f: "typed", big: noise(4e6) });
    await using receiver = await listening(["receive", "-o", "got", ...receive], {
      cwd: temp.path,
      env: { SLUICE_CODE: CODE },
    });
    await using screen = await terminal(temp.path);
    await screen.type(`sluice send --to ${receiver.address} ${send}`);
    await screen.sees(/Code: /);
    await body({ screen, receiver, temp, got: () => Deno.readTextFileSync(temp.at("got")) });
  });
}

asked("a mistyped code is asked for again, with the word that is wrong", async (scene) => {
  const { screen, receiver, got } = scene;
  await screen.type("short");
  await screen.sees(/needs 8 characters[^]*Code: /);
  await screen.type("48213-orbit-mapel-tide");
  await screen.sees(/Wrong code[^]*"mapel" is not a word .*did you mean maple\?\nCode.*: /);
  await screen.type(" 48213 Orbit Maple Tide");
  await screen.succeeds();
  assertSucceeds(await receiver.ended);
  assert.equal(got(), "typed");
});

asked("five wrong codes are exit 5, and cost five guesses", async ({ screen, receiver }) => {
  for (const word of ["able", "acid", "aim", "air", "all"]) {
    await screen.type(`48213-orbit-maple-${word}`);
  }
  assert.equal(await screen.exit(), 5);
  receiver.kill("SIGINT");
  assert.equal((await receiver.ended).stderr.match(/wrong code/g).length, 5);
});

for (
  const [name, keys, exit] of [["Enter", "\n", 5], ["Ctrl-D", "\x04", 5], ["Ctrl-C", "\x03", 130]]
) {
  asked(
    `${name} after a wrong code gives up, and never goes on without one`,
    async ({ screen }) => {
      await screen.type("48213-orbit-maple-able");
      await screen.sees(/gives up\): /);
      await screen.press(keys);
      assert.equal(await screen.exit(), exit);
    },
  );
}

asked("a wrong code in the environment is not asked for again", async ({ screen, receiver }) => {
  await screen.press("\x03");
  await screen.exit();
  await screen.type(`SLUICE_CODE=not-the-one sluice send f --to ${receiver.address}`);
  assert.equal(await screen.exit(), 5);
});

asked("the code is read from the terminal while stdin carries data", async (scene) => {
  await scene.screen.type(CODE);
  await scene.screen.succeeds();
  assertSucceeds(await scene.receiver.ended);
  assert.equal(scene.got(), "typed");
}, { send: "- <f" });

asked("the line after the code goes to a command that asks for one", async (scene) => {
  await scene.screen.type(CODE);
  await scene.screen.sees(/\nPassword/);
  await scene.screen.type("second");
  await scene.screen.succeeds();
  assertSucceeds(await scene.receiver.ended);
  assert.equal(scene.got(), "second\n");
}, { send: "--exec -- sh -c 'echo Password >&2; head -n 1'" });

asked("a sender takes the new code of a receiver that was started again", async (scene) => {
  const { screen, receiver, temp } = scene;
  await screen.type(CODE);
  await screen.sees(/ [2-6]\d%/);
  receiver.kill("SIGKILL");
  await receiver.ended;
  await using second = start(["receive", "-o", "got", "--port", receiver.port], {
    cwd: temp.path,
    env: { SLUICE_CODE: "another-code-now" },
  });
  await screen.sees(/the receiver has a new one.*\nCode.*: /);
  await screen.type("another-code-now");
  await screen.sees(/Connected again/);
  await screen.succeeds();
  assertSucceeds(await second.ended);
  const { got, big } = survey(temp.path, { read: Deno.readFileSync });
  assert.deepEqual(got, big);
}, { send: "big --limit-rate 2M" });

Deno.test("slips are pointed out only in a code that looks generated", async () => {
  for (
    const [code, expected] of Object.entries({
      "48213-orbit-maple-tide": /^$/,
      "orbit-mapple-tide": /^"mapple" is not a word that codes are made of; did you mean \w+\?$/,
      "48213-obrit-maple-qqqqqq": /^"obrit".* orbit\? "qqqqqq" is not a word .* of\.$/,
      "48213-orbit-maple": /^A code that was shown has three words\.$/,
      "correct-hors3-batt3ry-stapl3": /^$/,
    })
  ) assert.match((await slipsIn(code)).join(" "), expected, code);
});

Deno.test("a wait that ends at a question names the code", { ignore: !hasTerminals }, async () => {
  await using receiver = await listening(["receive", "-o", "-"], { env: { SLUICE_CODE: CODE } });
  await using screen = await terminal(".");
  await screen.type("sluice receive --find --wait 1s");
  await screen.sees(/did not come in 1 s: no code was typed/);
  // Beyond loopback the question comes first, and this name for it counts as that.
  await screen.type(`sluice send - --to 0.0.0.0:${receiver.port} --wait 4s </dev/null`);
  await screen.sees(/Code.*: /);
  await screen.type("48213-orbit-maple-able");
  await screen.sees(/did not come in 4 s: wrong code.*Check the code/);
});
