/**
 * Asking a person for the pairing code.
 *
 * @module
 */

import { cannot } from "../../io/system_errors.ts";
import { codeWords, normalizeCode, numberOf } from "../../secure/code.ts";
import { abortable } from "../../streams/waiting.ts";
import { suggestion } from "../args/spelling.ts";
import { UsageError } from "../args/usage.ts";
import { checkKeyboard, nextLine, politely, untilFree } from "../output/keyboard.ts";
import type { Report } from "../output/report.ts";

/** What a typed code must be, besides long enough. */
export interface CodeRules {
  /** It is for a relay. */
  numbered?: boolean;
  /** The code that this end shows, with which it would meet itself. */
  own?: string;
}

export class CodePrompt {
  readonly #report: Report;
  readonly #rules: CodeRules;

  constructor(report: Report, rules: CodeRules = {}) {
    [this.#report, this.#rules] = [report, rules];
  }

  /** For a code that the command cannot go on without. `undefined` if the answer is empty. */
  async ask(question: string, signal: AbortSignal): Promise<string | undefined> {
    await checkKeyboard().catch((error) => Promise.reject(cannot("ask for the code", error)));
    while (true) {
      const line = await this.#report.ask(`${question}: `, nextLine(signal));
      if (line === undefined) throw new UsageError("no code was typed");
      if (line.trim() === "") return;
      const code = this.#codeIn(line);
      if (code) return code;
    }
  }

  /** While the command waits for something else too. If nobody can answer, only `signal` ends it. */
  async offer(question: string, signal: AbortSignal): Promise<string> {
    const report = this.#report;
    const isFree = !report.terminalIsData && await politely({ shared: report.sharesTerminal });
    while (isFree) {
      await untilFree(isFree, signal);
      const line = await report.ask(`${question}: `, nextLine(signal, isFree));
      if (line === undefined) break;
      const code = line.trim() && this.#codeIn(line);
      if (code) return code;
    }
    return await abortable(new Promise<never>(() => {}), signal);
  }

  /** Says what is wrong with `line`, unless it is a code that can be tried. */
  #codeIn(line: string): string | undefined {
    const { numbered, own } = this.#rules;
    try {
      const code = normalizeCode(line);
      const number = numbered && numberOf(code);
      if (!own || number !== numberOf(own)) return code;
      this.#report.warn("That is the code of this end. Type it at the other end.");
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      this.#report.warn(sentence(error.message));
    }
  }
}

/** A sentence for each slip in a code that looks as if it was generated. */
export async function slipsIn(code: string): Promise<string[]> {
  const list = await codeWords();
  const [, number, rest] = /^(\d+-)?(.*)$/s.exec(code)!;
  const words = rest.split("-");
  const strange = words.filter((word) => !list.includes(word));
  if (!number && strange.length >= words.length - strange.length) return [];
  const slips = strange.map((word) =>
    sentence(`"${word}" is not a word that codes are made of${suggestion(word, list)}`)
  );
  return words.length === 3 ? slips : [...slips, "A code that was shown has three words."];
}

export function sentence(words: string): string {
  return words[0].toUpperCase() + words.slice(1) + (/[.?]$/.test(words) ? "" : ".");
}
