import { sluicePair } from "../contestants.ts";
import { available, race, type Setup } from "../race.ts";
import { startSshd } from "../sshd.ts";

export async function secure(setup: Setup): Promise<void> {
  const { folder } = setup;
  await using sshd = available("sshd") ? await startSshd(folder) : undefined;
  const coded = {
    ...sluicePair("sluice with a code"),
    env: { SLUICE_CODE: "only-for-this-benchmark" },
  };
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
        ) => ["scp", "-q", ...sshd!.options, source, `127.0.0.1:${output}`],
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
