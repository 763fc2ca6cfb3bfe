// The page's own scripts, less the document and XMLHttpRequest, talking to a handler in this process.

import { checksums } from "../../lib/web/browser/checksums.js";
import { chosenFiles } from "../../lib/web/browser/chosen_file.js";
import { packs } from "../../lib/web/browser/packs.js";
import { sender } from "../../lib/web/browser/sender.js";
import { SIZES } from "../../lib/web/pack.ts";
import { receiveHandler } from "../../mod.ts";

export const LOST = { retry: "No answer." };
export const FOR_EVER = new Promise(() => {});
const sums = checksums();

/** A handler, with its `uploads` and its `warnings`. `ended` is the first one's result, or error. */
export async function receiver(options) {
  const [uploads, warnings, begun] = [[], [], Promise.withResolvers()];
  const handler = await receiveHandler({
    once: true,
    secret: false,
    onBatch: (upload) => (uploads.push(upload), begun.resolve(upload)),
    onWarning: (message) => warnings.push(message),
    ...options,
  });
  const ask = async (query, body) => {
    const request = new Request(`http://here/?${query}`, { method: "POST", body, duplex: "half" });
    const response = await handler(request);
    if (response.headers.get("content-type") === "application/json") return await response.json();
    const text = (await response.text()).trim();
    return response.status === 503 ? { retry: text } : { failure: text };
  };
  const ended = begun.promise.then(({ result }) => result).catch((error) => error);
  return { handler, ask, uploads, warnings, ended };
}

/**
 * Chooses `files`, each a path and its content, a `File`, or nothing for a folder. `link` makes the
 * requests. Each of the `outcomes` is there as soon as the page has it; `closed` is the last answer.
 */
export function choose(files, link, { agent = "Firefox/" } = {}) {
  const ChosenFile = chosenFiles(sums, SIZES, agent);
  const itemOf = ([path, content]) => {
    if (content === undefined) return { path };
    return { path, source: new ChosenFile(content.stream ? content : new File([content], "")) };
  };
  const [items, outcomes, delays] = [files.map(itemOf), [], new Set()];
  const exchange = async (query, body) => await link(query, body && await body.bytes());
  const closed = sender(packs(sums, SIZES), SIZES, exchange)(items, {
    onOutcome: (index, outcome) => outcomes[index] = outcome,
    onProgress() {},
    onDelay: (why) => delays.add(why),
    onEnd() {},
  });
  const statuses = () => outcomes.map(({ status }) => status);
  return { outcomes, statuses, delays, closed, add: (file) => items.push(itemOf(file)) };
}

/** A link that stops after `count` requests. `reached` says when, and `wake` lets it go on. */
export function lockAfter(count, ask) {
  const [reached, woken] = [Promise.withResolvers(), Promise.withResolvers()];
  const link = async (query, body) => {
    if (count-- === 0) reached.resolve();
    if (count < 0) await woken.promise;
    return await ask(query, body);
  };
  return Object.assign(link, { reached: reached.promise, wake: woken.resolve });
}

/** A link that counts its `requests` and their `bytes`. */
export function metered(ask) {
  const link = (
    query,
    body,
  ) => (link.requests++, link.bytes += body?.length ?? 0, ask(query, body));
  return Object.assign(link, { requests: 0, bytes: 0 });
}
