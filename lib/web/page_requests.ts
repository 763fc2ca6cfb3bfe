/**
 * Answers the page, in JSON.
 *
 * @module
 */

import { RefusedError } from "../errors.ts";
import { tell } from "../io/callbacks.ts";
import { SkippedError } from "../report/verdict.ts";
import { waitAtMost } from "../streams/waiting.ts";
import { countIn, json, Rejection } from "./answers.ts";
import type { Visit } from "./gate.ts";
import { Damaged, type Pack, readPack } from "./pack.ts";
import { ANSWER_WITHIN_MS, PageBatch } from "./page_batch.ts";
import { busy, type Reception } from "./reception.ts";
import { bodyOf } from "./upload_body.ts";

/** Each is held in memory until it has been checked. */
const MOST_PACKS_READ = 64;

export class PageRequests {
  readonly #reception: Reception;
  #reading = 0;

  constructor(reception: Reception) {
    this.#reception = reception;
  }

  async takePack(id: string, visit: Visit): Promise<Response> {
    let pack: Pack;
    try {
      pack = await this.#read(id, visit);
    } catch (error) {
      if (error instanceof Rejection) throw error;
      if (!(error instanceof Damaged)) return json(408, { retry: "The request did not arrive." });
      tell(this.#reception.options.onRejected, visit.client, error.message);
      return json(400, { damaged: true });
    }
    const known = this.#reception.find(id);
    // It has been given up here, or this is another process.
    if (!known && pack.from > 0) return json(200, { unknown: true });
    if (!known && this.#reception.endStreamFor(pack.list)) {
      return json(200, { failure: "the receiver writes to a stream, which cannot start over" });
    }
    const { upload, batch } = known ??
      this.#reception.admit({ ...visit, id }, (around) => new PageBatch(around));
    if (!(batch instanceof PageBatch)) throw new Rejection(400, "the batch is of another kind");

    const mayWork = !upload.isEnding && !batch.closed && !batch.failure;
    if (mayWork) batch.enrol(pack);
    const waits = mayWork && !upload.takeTurn(batch);
    if (mayWork && !waits) await batch.take(pack);
    if (upload.isEnding) await waitAtMost(upload.result, ANSWER_WITHIN_MS);
    const standing = batch.standing(pack.heard);
    if (waits) return json(200, { ...standing, retry: "Another upload has its turn." });
    if (batch.failure) {
      return json(200, { ...standing, failure: upload.explain(batch.failure.error)[1] });
    }
    if (!upload.isEnding) return json(200, standing);
    return json(200, { ...standing, failure: "the receiver has finished" });
  }

  /** Ends a batch. The answer says whether more can be sent, and what else has come to light. */
  async close(id: string, { query }: Visit): Promise<Response> {
    const count = countIn(query.get("count") ?? "0", "count");
    const { upload, batch } = this.#reception.find(id) ?? {};
    if (!upload || !batch) return json(200, { open: this.#reception.isOpen });
    let answer: object = { working: true };
    // Each page has been told already of what became of its own entries.
    const unlessTold = (error: unknown) => {
      const isOfEntries = error instanceof SkippedError || error instanceof RefusedError;
      return isOfEntries && !upload.callbacks.failure.aborted
        ? undefined
        : upload.explain(error)[1];
    };
    const closing = upload.close(batch, count).then(async () => {
      const { isEnding, missing } = upload;
      const failure = isEnding ? await upload.result.then(() => undefined, unlessTold) : undefined;
      const lost = batch.lost.map(({ path, reason }) => ({ path, reason }));
      answer = { open: this.#reception.isOpen, missing, lost, failure };
    });
    await waitAtMost(closing, ANSWER_WITHIN_MS);
    return json(200, answer);
  }

  async #read(id: string, { request, query }: Visit): Promise<Pack> {
    const [length, head, sum] = ["length", "head", "sum"].map((n) => countIn(query.get(n), n));
    const body = bodyOf(request);
    if (this.#reading >= MOST_PACKS_READ) throw busy();
    const batch = this.#reception.find(id)?.batch;
    this.#reading++;
    try {
      return await readPack(body, { length, head, sum }, this.#reception.options, () => {
        if (!batch?.closed) batch?.hear();
      });
    } finally {
      this.#reading--;
    }
  }
}
