// People and scripts at a real relay.

import assert from "node:assert/strict";
import { assertFails, assertSucceeds, sluice, start } from "../support/cli.ts";
import { RELAY, scene } from "../support/scene.ts";
import { CODE_LINE } from "../support/terminal.ts";

const CODE = "4711-orbit-maple-tide";
const [SEND, RECEIVE] = [["send", "FILE"], ["receive", "-o", "got"]].map((
  args,
) => [...args, "--via", RELAY]);
const got = (temp) => Deno.readTextFileSync(temp.at("a/got"));

/** Types a command on a new terminal, and waits for its question. */
async function showing({ terminalOn }, host, args) {
  const screen = await terminalOn(host);
  await screen.type(`sluice ${args.join(" ")}`);
  const [, code] = await screen.sees(CODE_LINE);
  await screen.sees(/code here: /);
  return Object.assign(screen, { code });
}

scene("two people who type each other's code at once meet once", async (given) => {
  const { a, b, temp, startRelay } = given;
  await startRelay();
  for (const raw of [[], [], [], ["--raw"], ["--raw"]]) {
    const ends = [
      await showing(given, a, [...RECEIVE, ...raw]),
      await showing(given, b, [...SEND, ...raw]),
    ];
    await Promise.all(ends.map((screen, index) => screen.type(ends[1 - index].code)));
    for (const screen of ends) await screen.succeeds();
    assert.equal(got(temp), "b");
    Deno.removeSync(temp.at("a/got"));
  }
});

scene("its own code, no number and a wrong number are each explained", async (given) => {
  await given.startRelay();
  const [near, far] = [await showing(given, given.a, RECEIVE), await showing(given, given.b, SEND)];
  await far.type(far.code);
  await far.sees(/the code of this end/);
  await far.type(near.code.slice(6));
  await far.sees(/starts with a number/);
  await far.type(near.code.slice(1));
  await far.sees(/Nobody has come yet.*the same number, \d{4}\.\n.*another code: /);
  await far.type(near.code);
  for (const screen of [near, far]) await screen.succeeds();
});

scene(
  "a question that was not answered takes no line from a command, or from the shell",
  async (given) => {
    const { a, b, on, temp, terminalOn, startRelay } = given;
    await startRelay();
    const asking = ["--exec", "--", "sh -c 'echo Password >&2; head -n 1'"];
    const sender = await showing(given, b, ["send", "--via", RELAY, ...asking]);
    await using receiver = start(RECEIVE, on(a, sender.code));
    await sender.sees(/Password\n/);
    await sender.type("typed");
    await sender.succeeds();
    assertSucceeds(await receiver.ended);
    assert.equal(got(temp), "typed\n");

    const shell = await terminalOn(a);
    await shell.type(`sluice ${RECEIVE.join(" ")} --force &`);
    const [, code] = await shell.sees(CODE_LINE);
    await shell.type("sleep 1\nwait $!; echo status $?");
    assertSucceeds(await sluice(SEND, on(b, code)));
    assert.equal((await shell.sees(/status (\d+)/))[1], "0");
  },
);

scene("ends that meet nobody say what to check", async ({ a, b, on, startRelay }) => {
  await startRelay();
  await using maker = start(RECEIVE, on(a));
  await using other = start([...SEND, "--json"], on(b, CODE));
  await other.until(/"warning".*the same number, 4711/);
  await maker.until(/Nobody has come yet/);
});

scene("two receivers at a relay say so, as two senders do", async ({ a, b, on, startRelay }) => {
  await startRelay();
  for (const args of [RECEIVE, SEND]) {
    const ends = await Promise.all([a, b].map((host) => sluice(args, on(host, CODE))));
    for (const end of ends) assertFails(end, 5, /the other end is also a sluice/);
  }
});

for (const code of [undefined, CODE]) {
  const who = code ? "an end that was given its code" : "an end that made its code";
  scene(`${who} waits for the relay, and outlasts its restart`, async (given) => {
    const { a, b, on, temp, startRelay } = given;
    await using receiver = start([...RECEIVE, "--wait", "50s"], on(a, code));
    await receiver.until(/the relay is out of reach/);
    const relay = await startRelay();
    const [, made] = await receiver.until(/Waiting at the relay \S+(?: The code is (\S+)\.)?\n/);
    await using brief = start([...RECEIVE, "--reconnect", "1s"], on(a, code && `1${code}`));
    await using plain = start(RECEIVE, on(a, code && `2${code}`));
    await Promise.all([brief, plain].map((end) => end.until(/Waiting at/)));
    relay.kill("SIGKILL");
    assertFails(await brief.ended, 3, /the relay is out of reach.*that it is running/);
    await startRelay();
    await Promise.all([receiver, plain].map((end) => end.until(/The relay is back/)));
    assertSucceeds(await sluice(SEND, on(b, code ?? made)), await receiver.ended);
    assert.equal(got(temp), "b");
  });
}

for (const restarted of ["receiver", "sender"]) {
  scene(`when the ${restarted} is started again, the other end's advice resumes`, async (given) => {
    const { a, b, temp, startRelay } = given;
    await startRelay();
    Deno.writeTextFileSync(temp.at("b/FILE"), "x".repeat(4e6));
    const slow = [...SEND, "--limit-rate", "1M", "--timeout", "2s"];
    const [near, far] = [await showing(given, a, RECEIVE), await showing(given, b, slow)];
    await far.type(near.code);
    await near.sees(/ [2-6]\d%/);
    const [dying, waiting] = restarted === "receiver" ? [near, far] : [far, near];
    await dying.press("\x1a");
    await dying.exit();
    await dying.type("kill -9 %%");
    const again = await showing(given, ...restarted === "receiver" ? [a, RECEIVE] : [b, SEND]);
    const [, old] = await waiting.sees(
      /started again, (?:give it the code (\S+)\n|[^]*another code: )/,
    );
    await (old ? again.type(old) : waiting.type(again.code));
    for (const screen of [waiting, again]) await screen.succeeds();
    assert.equal(got(temp).length, 4e6);
  });
}

scene("what is typed as the data is no answer to a question", async (given) => {
  const { a, b, on, temp, terminalOn, startRelay } = given;
  await startRelay();
  const sender = await terminalOn(b);
  await sender.type(`sluice send - --via ${RELAY}`);
  const [, code] = await sender.sees(CODE_LINE);
  await sender.press("first\nsecond\n\x04");
  assertSucceeds(await sluice(RECEIVE, on(a, code)));
  await sender.succeeds();
  assert.equal(got(temp), "first\nsecond\n");
});

scene("in a pipeline, the question waits for a program that reads single keys", async (given) => {
  const { a, b, temp, terminalOn, startRelay } = given;
  await startRelay();
  const [receiver, sender] = [await showing(given, a, RECEIVE), await terminalOn(b)];
  const asks = "stty -icanon -echo; sleep 3; echo Keys >&2; sleep 1; head -c 4; stty icanon echo";
  await sender.type(`(${asks}) | sluice send - --via ${RELAY}`);
  await sender.sees(/Keys\n/);
  await sender.press("keys");
  await sender.sees(/code here: /);
  await sender.type(receiver.code);
  for (const screen of [sender, receiver]) await screen.succeeds();
  assert.equal(got(temp), "keys");
});
