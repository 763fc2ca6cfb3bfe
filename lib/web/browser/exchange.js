/**
 * @typedef {{ status: string, reason?: string, storedAs?: string }} Outcome
 * @typedef {object} Answer
 * @property {number} [listed]
 * @property {Outcome[]} [outcomes]
 * @property {import("./packs.js").Need} [need]
 * @property {boolean} [working]
 * @property {boolean} [unknown] The receiver does not know the batch.
 * @property {boolean} [damaged]
 * @property {boolean} [tooLarge]
 * @property {string} [retry] Why the request has not been taken, as a sentence.
 * @property {string} [failure] Why no other request will be, as a clause.
 * @property {boolean} [open]
 * @property {string} [missing]
 * @property {{ path: string, reason: string }[]} [lost]
 * @typedef {(query: string, body?: Blob, onSent?: (bytes: number) => void) => Promise<Answer>} Exchange
 */

/**
 * Makes the function that makes one request. Whatever becomes of that, there is an answer.
 * @param {number | undefined} bytesPerSecond The receiver's limit.
 * @returns {Exchange}
 */
export function exchanges(bytesPerSecond) {
  const STALL_MS = 15000;
  const SILENT = { retry: "The receiver does not answer. If it has ended, ask for a new link." };

  /** @param {XMLHttpRequest} xhr A proxy may have answered, and its page is never shown. */
  const answerOf = (xhr) => {
    const [{ status }, text] = [xhr, xhr.responseText.trim()];
    if (status === 413) return { tooLarge: true };
    const type = xhr.getResponseHeader("content-type");
    const isOurs = xhr.getResponseHeader("sluice") === "1";
    if (isOurs && type === "application/json") return JSON.parse(text);
    const passes = status < 400 || status > 500 || [408, 429].includes(status);
    if (isOurs) return passes ? { retry: `Waiting: ${text}.` } : { failure: text };
    if (status === 0 || status >= 500) return SILENT;
    const stranger = `something on the way to the receiver answers with HTTP status ${status}`;
    return passes ? { retry: `Waiting: ${stranger}.` } : { failure: stranger };
  };

  return async (query, body, onSent) => {
    const xhr = new XMLHttpRequest();
    // The system takes the bytes long before a receiver with a limit has read them.
    const patience = STALL_MS + 1000 * (body?.size ?? 0) / (bytesPerSecond ?? Infinity);
    let timer = setTimeout(() => xhr.abort(), patience);
    xhr.upload.onprogress = ({ loaded }) => {
      clearTimeout(timer);
      timer = setTimeout(() => xhr.abort(), patience);
      onSent?.(loaded);
    };
    try {
      xhr.open("POST", `?${query}`);
      xhr.send(body);
      await new Promise((resolve) => xhr.onloadend = resolve);
      return answerOf(xhr);
    } catch {
      return SILENT; // A file could not be opened, or the answer was cut.
    } finally {
      clearTimeout(timer);
    }
  };
}
