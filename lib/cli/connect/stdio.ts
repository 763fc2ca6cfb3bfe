import { mayReadVariable } from "../../io/permissions.ts";
import { stdioDuplex } from "../../io/stdio.ts";
import { givenCode } from "../args/code.ts";
import { checkForced } from "../args/far_end.ts";
import { UsageError } from "../args/usage.ts";
import type { Context } from "../context.ts";
import { formatEvent, writeText } from "../output/report.ts";
import type { Transfer } from "./work.ts";

/**
 * Runs a transfer with the other end on stdin and stdout. With a code, it pairs as a listener does.
 */
export async function overStdio(context: Context, transfer: Transfer): Promise<void> {
  const { flags, operands, report, signal } = context;
  if (Deno.stdin.isTerminal() || Deno.stdout.isTerminal()) {
    const advice = report.isFarEnd ? `. Have ssh ask for none, as with --rsh "ssh -T"` : "";
    throw new UsageError(
      `--stdio needs the other end on stdin and stdout, not a terminal${advice}`,
    );
  }
  const paths = flags.output === undefined ? operands : [flags.output];
  const forced = checkForced(report.command!, flags, paths);
  // Only on stdout is it sure to come before the greeting.
  if (forced) writeText(Deno.stdout, formatEvent("forced", forced));
  // ssh has admitted the other end and encrypts, so a code in a login's environment is not for
  // this.
  const code = report.isFarEnd ? undefined : await givenCode(flags, signal);
  let connection = await stdioDuplex();
  if (code) {
    const { secure } = await import("../../secure/secure.ts");
    connection = await secure(connection, code, {
      role: "responder",
      signal,
      timeout: flags.timeout,
    });
  }
  // sshd says where its client is, and a sender starts compressed towards another machine.
  const host = mayReadVariable("SSH_CONNECTION") && Deno.env.get("SSH_CONNECTION")?.split(" ")[0];
  const address = host || "the other end";
  await transfer({ ...connection, ...host && { host } }, {
    address,
    reconnect: undefined,
    begun() {},
  });
}
