import { reasonOf } from "../../errors.ts";
import {
  type Address,
  DEFAULT_PORT,
  formatAddress,
  isLoopback,
  LOOPBACK,
} from "../../net/address.ts";
import { readPem } from "../args/certificates.ts";
import { givenCode } from "../args/code.ts";
import { UsageError } from "../args/usage.ts";
import { CodePrompt } from "./code_prompt.ts";
import { Dialler } from "./dialler.ts";
import { byAddress, byCode } from "./routes.ts";
import type { Work } from "./work.ts";

/** Meets the other end by dialling it, whether this one sends or receives. */
export async function dialOther(work: Work, to: Partial<Address> | undefined): Promise<void> {
  const { flags, report, signal, wait } = work.context;
  const address = { host: to?.host ?? LOOPBACK, port: to?.port ?? DEFAULT_PORT };
  const ca = flags["tls-ca"] && await readPem("--tls-ca", flags["tls-ca"], signal);
  const tls = flags.tls || ca ? { ca } : undefined;
  const wantsCode = !flags["no-code"] && !flags.raw;

  let code = await givenCode(flags, signal);
  // A script that gives a wrong code must get its exit code, even if it runs on a terminal.
  const prompt = report.interactive && !code ? new CodePrompt(report) : undefined;
  if (prompt) wait.trouble = new UsageError("no code was typed");
  // Asked before dialling: an impostor would simply claim to need no code.
  if (flags.find && !(code ??= await prompt?.ask("Code", signal))) {
    throw new UsageError("--find needs the code, in SLUICE_CODE or --code-file");
  }
  if (wantsCode && !isLoopback(address.host) && !tls) {
    if (!code && !prompt) {
      const choice = "give it in SLUICE_CODE or with --code-file, or give --no-code to do without";
      throw new UsageError(
        `${address.host} is beyond loopback, so a code must encrypt this: ${choice}`,
      );
    }
    code ??= await prompt?.ask("Code (Enter for none, unencrypted)", signal);
    if (!code) report.caution("No code was given, so this connection is not encrypted.");
  }

  // A listener announces its role, so that only the opposite command spends a guess on it.
  const route = flags.find
    ? byCode(report.otherRole, work.dialling)
    : byAddress(address, { ...work.dialling, tls, role: flags.raw ? undefined : report.role });
  const run = () =>
    work.dialled(new Dialler(route, { code, prompt: code ? prompt : undefined }, work.context));
  const looking = "Looking for the other end on this network.";
  report.say(flags.find ? looking : `Connecting to ${formatAddress(address)}.`);
  if (flags.find) wait.trouble = undefined;
  else wait.dials(address, "NO_ANSWER");
  await run().catch(async (error) => {
    if (code || !wantsCode || reasonOf(error) !== "CODE_NEEDED") throw error;
    if (!(code = await prompt?.ask("Code", signal))) throw error;
    await run();
  });
}
