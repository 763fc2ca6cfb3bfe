import { sluicePair } from "../contestants.ts";
import { daemon, locate, run } from "../processes.ts";
import { available, race, type Setup } from "../race.ts";

/** An sshd for this user alone, with keys that last for this run. */
async function startSshd({ folder }: Setup) {
  for (const name of ["host", "user"]) {
    await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", `${folder}/${name}`]);
  }
  // Run by root, sshd insists on this empty folder, which the system's service would have made.
  if (Deno.uid() === 0) Deno.mkdirSync("/run/sshd", { recursive: true, mode: 0o755 });
  const settings = [
    "ListenAddress 127.0.0.1",
    `AuthorizedKeysFile ${folder}/user.pub`,
    "StrictModes no",
    "PasswordAuthentication no",
    "KbdInteractiveAuthentication no",
    "UsePAM yes",
    "PidFile none",
    "Subsystem sftp internal-sftp",
  ];
  Deno.writeTextFileSync(`${folder}/sshd_config`, `${settings.join("\n")}\n`);
  return await daemon((
    port,
  ) => [locate("sshd")!, "-D", "-p", port, "-h", `${folder}/host`, "-f", `${folder}/sshd_config`]);
}

export async function secure(setup: Setup): Promise<void> {
  const { folder } = setup;
  await using sshd = available("sshd") ? await startSshd(setup) : undefined;
  const coded = {
    ...sluicePair("sluice with a code"),
    env: { SLUICE_CODE: "only-for-this-benchmark" },
  };
  const options = [
    "BatchMode=yes",
    "IdentitiesOnly=yes",
    "StrictHostKeyChecking=accept-new",
    `UserKnownHostsFile=${folder}/known_hosts`,
  ].flatMap((option) => ["-o", option]);
  await race(
    setup,
    { title: "One large file, encrypted", source: setup.file, bytes: setup.bytes },
    [
      coded,
      {
        name: "scp",
        needs: "sshd",
        client: (
          { source, output },
        ) => [
          "scp",
          "-q",
          "-F",
          "none",
          "-i",
          `${folder}/user`,
          "-P",
          sshd!.port,
          ...options,
          source,
          `127.0.0.1:${output}`,
        ],
      },
    ],
  );
  Deno.writeTextFileSync(`${folder}/tiny`, "x");
  const course = {
    bytes: 1,
    title: "One byte, for the cost of pairing",
    source: `${folder}/tiny`,
    rounds: 3 * setup.rounds,
  };
  const [plain, paired] = await race(setup, course, [sluicePair("sluice"), coded]);
  console.log(`\nPairing added ${Math.round(1000 * (paired - plain))} ms.`);
}
