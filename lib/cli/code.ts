/**
 * Where the pairing code comes from. Never from an argument, which other users can read.
 *
 * @module
 */

import { openTerminal } from "../files/system.ts";
import { fileReadable, stdinReadable } from "../io/files.ts";
import { cannot } from "../io/system_errors.ts";
import { normalizeCode } from "../secure/code.ts";
import { abortable } from "../streams/waiting.ts";
import type { Flags } from "./flags.ts";
import { type Report, writeText } from "./report.ts";
import { readTextFile } from "./text_file.ts";
import { asUsage, UsageError } from "./usage.ts";

const MAX_CODE_BYTES = 1024;

/** The code from `--code-file` or `SLUICE_CODE`, if there is one. */
export async function givenCode(flags: Flags, signal: AbortSignal): Promise<string | undefined> {
  const path = flags["code-file"];
  const text = path === undefined ? Deno.env.get("SLUICE_CODE") : await readCode(path, signal);
  if (text === undefined) return;
  const source = path === undefined ? "SLUICE_CODE" : `--code-file ${path}`;
  if (flags["no-code"]) throw new UsageError(`--no-code contradicts ${source}`);
  // An empty value is an error too: it is how a script that lost its code would go unencrypted.
  return asUsage(source, () => normalizeCode(text));
}

async function readCode(path: string, signal: AbortSignal): Promise<string> {
  if (path === "-") throw new UsageError("--code-file needs a file; stdin is for data");
  return await readTextFile("--code-file", path, { maxBytes: MAX_CODE_BYTES, signal });
}

async function linesOf(readable: ReadableStream<Uint8Array>) {
  const { LineDecoderStream } = await import("../framing/lines.ts");
  return readable.pipeThrough(new LineDecoderStream({ maxLineBytes: MAX_CODE_BYTES }));
}

/** Asks on the terminal, even if stdin carries data. `undefined` if the answer is empty. */
export async function askCode(question: string, report: Report, signal: AbortSignal) {
  report.endProgress();
  const terminal = Deno.stdin.isTerminal() ? stdinReadable() : fileReadable(
    await openTerminal().catch((error) => Promise.reject(cannot("ask for the code", error))),
    "the terminal",
  );
  const lines = (await linesOf(terminal)).getReader();
  try {
    while (true) {
      writeText(Deno.stderr, `${question}: `);
      const { value } = await abortable(lines.read(), signal);
      if (!value) throw new UsageError("no code was typed");
      if (value.text.trim() === "") return;
      try {
        return normalizeCode(value.text);
      } catch (error) {
        report.warn(`${(error as Error).message}.`);
      }
    }
  } finally {
    await lines.cancel();
  }
}
