import { causeOf, reasonOf, RefusedError } from "../../errors.ts";
import type { Peer } from "../../peers/peer.ts";
import { publicNumberOf } from "../../secure/code.ts";
import { Backoff, type Judgement, retry } from "../../streams/retry.ts";
import { abortable, follow, ignore, sleep } from "../../streams/waiting.ts";
import { isTransient } from "../../transfer/session/failures.ts";
import type { Context } from "../context.ts";
import { failureOf } from "../output/failure.ts";
import { type CodePrompt, sentence, slipsIn } from "./code_prompt.ts";
import { LONG_OUTAGE_MS } from "./reconnecting.ts";
import type { Route } from "./routes.ts";

/** How many codes a person may try for one connection. Each gives an impostor a guess. */
const MOST_TYPED = 5;
/** When a silent wait is explained. One who types a code has just read it off a waiting end. */
const [TYPED_HINT_MS, GIVEN_HINT_MS] = [5000, 15_000];
/** The pauses between tries, for a first connection and for one that replaces a lost one. */
const [PAUSES, REDIAL_PAUSES] = [{ first: 500, longest: 1000 }, { first: 250, longest: 4000 }];

/** With a `prompt`, a person has typed the code, and can type another. */
export interface DialCode {
  code: string | undefined;
  prompt?: CodePrompt;
}

/** Tries a route until it connects, says why it has not, and takes a better code meanwhile. */
export class Dialler {
  readonly #route: Route;
  readonly #context: Pick<Context, "report" | "wait">;
  readonly #prompt: CodePrompt | undefined;
  #code: string | undefined;
  /** Why the last try to replace a lost connection failed. */
  #outage: { trouble?: unknown } | undefined;

  constructor(route: Route, { code, prompt }: DialCode, context: Pick<Context, "report" | "wait">) {
    [this.#route, this.#code, this.#prompt, this.#context] = [route, code, prompt, context];
  }

  connect(signal: AbortSignal): Promise<Peer> {
    return this.#withRightCode(signal);
  }

  readonly reconnect = async (signal: AbortSignal): Promise<Peer> => {
    this.#outage ??= {};
    const peer = await this.#withRightCode(signal);
    this.#outage = undefined;
    return peer;
  };

  /** What is known of why a lost connection has not been replaced, in sentences. */
  get outage(): string[] {
    if (!this.#outage) return [];
    const { trouble } = this.#outage;
    if (reasonOf(trouble) === "NEW_CODE") return [sentence(causeOf(trouble)), "Use that one."];
    const { otherRole } = this.#context.report;
    const shown = this.#code && (this.#prompt || publicNumberOf(this.#code));
    return [
      trouble !== undefined && sentence(`the last try failed: ${causeOf(trouble)}`),
      shown && `If the ${otherRole} was started again, it may show a new code: use that.`,
    ].filter((one) => typeof one === "string");
  }

  async #withRightCode(signal: AbortSignal): Promise<Peer> {
    for (let typed = 1;; typed++) {
      const prompt = typed < MOST_TYPED ? this.#prompt : undefined;
      const stop = new AbortController();
      using _link = follow(signal, stop);
      const troubled = Promise.withResolvers<void>();
      const retyping = this.#whenLong(prompt, troubled.promise, stop.signal).finally(() => {
        if (prompt) stop.abort();
      }).catch(ignore);
      try {
        return await this.#keepTrying(stop.signal, troubled.resolve).finally(() => stop.abort());
      } catch (error) {
        signal.throwIfAborted();
        const code = await retyping || prompt && await this.#askAgain(prompt, error, signal);
        if (!code) throw error;
        this.#code = code;
        this.#context.wait.trouble = undefined;
      } finally {
        await retyping;
      }
    }
  }

  /** Explains a wait that has become long, and resolves with a code that is typed after that. */
  async #whenLong(prompt: CodePrompt | undefined, troubled: Promise<void>, signal: AbortSignal) {
    const { report } = this.#context;
    if (this.#outage) {
      await sleep(LONG_OUTAGE_MS, signal);
      report.hint(["Still not connected.", ...this.outage].join(" "));
    } else if (this.#route.hint) {
      await sleep(this.#prompt ? TYPED_HINT_MS : GIVEN_HINT_MS, signal);
      if (!this.#context.wait.trouble) report.hint(this.#route.hint(this.#code!));
    } else await abortable(troubled, signal);
    return await prompt?.offer("Wait, or type another code", signal);
  }

  /** `undefined` unless `error` is one of the code, and another is typed. */
  async #askAgain(prompt: CodePrompt, error: unknown, signal: AbortSignal) {
    const { report, wait } = this.#context;
    if (!isOfCode(error)) return;
    wait.trouble = error;
    const slips = this.#outage ? [] : await slipsIn(this.#code!);
    for (const line of [sentence(causeOf(error)), ...slips]) report.warn(line);
    return await prompt.ask("Code (Enter gives up)", signal).catch(() => signal.throwIfAborted());
  }

  /** `onDoubt` is called when the code may be why a first connection has not come. */
  #keepTrying(signal: AbortSignal, onDoubt: () => void): Promise<Peer> {
    const [route, outage, { report, wait }] = [this.#route, this.#outage, this.#context];
    const onTrouble = (error: unknown) => {
      const news = !wait.trouble || causeOf(wait.trouble) !== causeOf(error);
      wait.trouble = error;
      if (news) report.hint(`Still trying: ${failureOf(error, report.command).message}`);
      if (isOfCode(error)) onDoubt();
    };
    const reach = () =>
      route.reach({ code: this.#code, signal, again: Boolean(outage), onTrouble });
    if (!outage) {
      const judge = (error: unknown): Judgement => {
        if (!route.persists(error)) return "final";
        if (!route.tellsTrouble) onTrouble(error);
        return "passing";
      };
      return retry(reach, { backoff: new Backoff(PAUSES), judge, signal });
    }
    const judge = (error: unknown): Judgement => {
      const isRefused = reasonOf(error) === "WRONG_CODE";
      outage.trouble = isRefused ? this.#newCode() : error;
      // The transfer dials again after a wrong code, unless a person can be asked for a new one.
      return isTransient(error) ? "passing" : isRefused && this.#prompt ? "doubtful" : "final";
    };
    return retry(reach, { backoff: new Backoff(REDIAL_PAUSES), judge, signal })
      .catch((error) => Promise.reject(signal.aborted ? error : outage.trouble));
  }

  #newCode(): RefusedError {
    const { otherRole } = this.#context.report;
    const message = `wrong code: the ${otherRole} has a new one, as if it was started again`;
    return new RefusedError(message, { reason: "NEW_CODE" });
  }
}

function isOfCode(error: unknown): boolean {
  const reason = reasonOf(error);
  return reason === "WRONG_CODE" || reason === "NOT_FOUND_BY_CODE" || reason === "NEW_CODE";
}
