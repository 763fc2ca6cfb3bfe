import { checkOptions, checkType } from "../streams/arguments.ts";

/** The fewest characters in a code, not counting what separates its words. */
const MIN_CHARACTERS = 8;

/**
 * Makes a pairing code: three random words of the BIP-39 English list, which is 33 bits. With
 * `numbered` it starts with five digits, which are no secret: a relay knows the two ends by them,
 * and `find` its listener.
 *
 * @example
 * ```ts
 * import { generateCode } from "@sluice/sluice";
 * import assert from "node:assert/strict";
 *
 * assert.match(await generateCode(), /^[a-z]+-[a-z]+-[a-z]+$/);
 * ```
 */
export async function generateCode(options?: { numbered?: boolean }): Promise<string> {
  const { numbered } = checkOptions(options, "{ numbered: true }", { numbered: "boolean" });
  const wordlist = await codeWords();
  // The list has 2,048 words, which divides 2^16, so every word is equally likely.
  const numbers = crypto.getRandomValues(new Uint16Array(3));
  const words = Array.from(numbers, (number) => wordlist[number % wordlist.length]);
  const number = 10_000 + crypto.getRandomValues(new Uint32Array(1))[0] % 90_000;
  return [...numbered ? [number] : [], ...words].join("-");
}

/** The words that generated codes are made of. */
export async function codeWords(): Promise<string[]> {
  return (await import("npm:@scure/bip39@^2.0.1/wordlists/english.js")).wordlist;
}

/** The one form of all the ways to type a code. `\s` includes the byte order mark. */
export function normalizeCode(code: string): string {
  const words = checkType("code", code, "string").normalize("NFKC").toLowerCase().split(
    /[\s\p{Pd}]+/u,
  ).filter(Boolean);
  if ([...words.join("")].length >= MIN_CHARACTERS) return words.join("-");
  throw new RangeError(`a code needs ${MIN_CHARACTERS} characters besides spaces and hyphens`);
}

/** The public number in front of a normalized code. What follows must be a code by itself. */
export function numberOf(code: string): string {
  const [, number, secret] = /^(\d{1,12})-(.*)$/.exec(code) ?? [];
  if (!number) {
    throw new RangeError("a code for a relay starts with a number, as in 48213-orbit-maple-tide");
  }
  normalizeCode(secret);
  return number;
}

/**
 * The number that may be announced for a normalized code. Only a code in the generated form has
 * one: in any other, such as a row of digits, the start may be part of the secret.
 */
export function publicNumberOf(code: string): string | undefined {
  const [, number, words] = /^(\d{1,5})((?:-\p{L}+){3,})$/u.exec(code) ?? [];
  return number && [...words.replaceAll("-", "")].length >= MIN_CHARACTERS ? number : undefined;
}
