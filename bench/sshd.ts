import { daemon, locate, run } from "./processes.ts";

/** An sshd for this user alone, with keys that last for this run. `options` let ssh log in. */
export async function startSshd(folder: string) {
  folder = Deno.makeTempDirSync({ dir: folder });
  for (const name of ["host", "user"]) {
    await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", `${folder}/${name}`]);
  }
  // Run by root, sshd insists on this empty folder, which the system's service would have made.
  if (Deno.uid() === 0) Deno.mkdirSync("/run/sshd", { recursive: true, mode: 0o755 });
  const { denoDir } = JSON.parse((await run([Deno.execPath(), "info", "--json"])).stdout);
  const settings = [
    "ListenAddress 127.0.0.1",
    `AuthorizedKeysFile ${folder}/user.pub`,
    "StrictModes no",
    "PasswordAuthentication no",
    "KbdInteractiveAuthentication no",
    "UsePAM yes",
    "PidFile none",
    // This user's login scripts would add the same time to every contestant, and even out the
    // ratios.
    `SetEnv HOME=${folder} DENO_DIR=${denoDir} DENO_NO_UPDATE_CHECK=1`,
    "Subsystem sftp internal-sftp",
  ];
  Deno.writeTextFileSync(`${folder}/sshd_config`, `${settings.join("\n")}\n`);
  const server = await daemon((
    port,
  ) => [locate("sshd")!, "-D", "-p", port, "-h", `${folder}/host`, "-f", `${folder}/sshd_config`]);
  const options = [
    `Port=${server.port}`,
    `IdentityFile=${folder}/user`,
    "BatchMode=yes",
    "IdentitiesOnly=yes",
    "StrictHostKeyChecking=accept-new",
    `UserKnownHostsFile=${folder}/known_hosts`,
  ].map((option) => `-o${option}`);
  return { ...server, options: ["-Fnone", ...options] };
}
