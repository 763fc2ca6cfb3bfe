// A real sshd on loopback, for this user alone, with keys that last for one test.

import { text } from "./bytes.ts";
import { ROOT, start } from "./cli.ts";
import { installed, isRoot, plant, reservePort, run, tempFolder } from "./system.ts";

const SSHD = "/usr/sbin/sshd";

export const hasSshd = installed("ssh") && await Deno.stat(SSHD).then(Boolean, () => false);

/**
 * Starts it. `ssh box` then logs in, and `ssh NAME` does so with a key that has the
 * `authorized_keys` options `keys[NAME]`, in which `%` stands for the folder. There, `sluice` is
 * this checkout, and `~` is the folder `home`.
 */
export async function sshd({ keys = {}, passphrase = "" } = {}) {
  await using undo = new AsyncDisposableStack();
  const [temp, port] = [undo.use(tempFolder()), undo.use(reservePort()).number];
  const { at, path } = temp;
  const makeKey = (name, secret) =>
    run("ssh-keygen", ["-qt", "ed25519", "-N", secret, "-f", at(`keys/${name}`)]);
  plant(path, { keys: null, home: null });
  await makeKey("host", "");
  const authorized = [];
  for (const [name, options] of Object.entries({ box: "", ...keys })) {
    await makeKey(name, passphrase);
    authorized.push(
      `${options.replaceAll("%", path)} ${Deno.readTextFileSync(at(`keys/${name}.pub`))}`,
    );
  }
  const { denoDir } = JSON.parse(text(await run(Deno.execPath(), ["info", "--json"])));
  const ssh = text(await run("sh", ["-c", "command -v ssh"])).trim();
  const lines = (...all) => `${all.join("\n")}\n`;
  plant(path, {
    "keys/authorized": authorized.join(""),
    "keys/known": `box ${Deno.readTextFileSync(at("keys/host.pub"))}`,
    "keys/sshd_config": lines(
      `ListenAddress 127.0.0.1:${port}`,
      `HostKey ${at("keys/host")}`,
      `AuthorizedKeysFile ${at("keys/authorized")}`,
      `SetEnv HOME=${at("home")} PATH=${at("there")}:/usr/bin:/bin`,
      "StrictModes no\nPasswordAuthentication no\nKbdInteractiveAuthentication no",
      "UsePAM yes\nPidFile none",
    ),
    "keys/ssh_config": lines(
      `HostName 127.0.0.1\nPort ${port}\nHostKeyAlias box\nIdentitiesOnly yes`,
      `UserKnownHostsFile ${at("keys/known")}`,
      ...Object.keys(keys).map((name) => `Host ${name}\nIdentityFile ${at(`keys/${name}`)}`),
      `Host box\nIdentityFile ${at("keys/box")}`,
      `Host stranger\nIdentityFile ${at("keys/none")}`,
    ),
    "here/ssh": lines(
      "#!/bin/sh",
      `echo $$ >>${at("ssh.pids")}`,
      `exec ${ssh} -F ${at("keys/ssh_config")} "$@"`,
    ),
    "there/sluice": lines(
      "#!/bin/sh",
      `echo $$ >>${at("sluice.pids")}`,
      `export DENO_DIR=${denoDir} DENO_NO_UPDATE_CHECK=1`,
      `exec ${Deno.execPath()} run -qA ${ROOT}/cli.ts "$@"`,
    ),
  });
  for (const name of ["here/ssh", "there/sluice"]) Deno.chmodSync(at(name), 0o755);
  // Run by root, sshd insists on this empty folder, which the system's service would have made.
  if (isRoot) Deno.mkdirSync("/run/sshd", { recursive: true, mode: 0o755 });
  const server = undo.use(
    new Deno.Command(SSHD, { args: ["-De", "-f", at("keys/sshd_config")], stderr: "piped" })
      .spawn(),
  );
  const log = server.stderr.values();
  for (let said = ""; !said.includes("listening");) said += text((await log.next()).value);
  const logging = Array.fromAsync(log);
  undo.defer(() => (server.kill(), logging));
  const env = { PATH: `${at("here")}:${Deno.env.get("PATH")}` };
  const launch = (args, options) =>
    start(args, { cwd: path, ...options, env: { ...env, ...options?.env } });
  const all = undo.move();
  return {
    at,
    path,
    port,
    env,
    start: launch,
    sluice: (args, options) => launch(args, options).ended,
    /** The process IDs of each run so far of `ssh` here, or of `sluice` there. */
    pids: (name) => Deno.readTextFileSync(at(`${name}.pids`)).trim().split("\n").map(Number),
    [Symbol.asyncDispose]: () => all.disposeAsync(),
  };
}
