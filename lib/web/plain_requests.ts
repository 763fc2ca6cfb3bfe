import { keptWarning } from "../files/kept_copies.ts";
import type { TransferEntry } from "../report/verdict.ts";
import { ignore } from "../streams/waiting.ts";
import { countIn, line, Rejection } from "./answers.ts";
import type { Visit } from "./gate.ts";
import { PlainBatch } from "./plain_batch.ts";
import type { Reception } from "./reception.ts";
import { bodyOf } from "./upload_body.ts";

const STATUSES = { transferred: 201, present: 200, conflict: 409, skipped: 422 };

/** Answers a plain `PUT`, as from curl. */
export async function takeFile(
  reception: Reception,
  { request, client, steps }: Visit,
): Promise<Response> {
  const { expectedBytes, expectedSha256 } = reception.options;
  const [path, advice] = [steps.join("/"), "end the URL with a slash, or with /NAME for stdin"];
  if (path === "") throw new Rejection(400, `the upload has no name: ${advice}`);
  if (request.headers.has("content-range")) {
    throw new Rejection(400, "a plain upload cannot resume: send it whole");
  }
  const length = request.headers.has("transfer-encoding")
    ? null
    : request.headers.get("content-length");
  const size = length === null ? undefined : countIn(length, "Content-Length");
  // Deno ends the body of an HTTP/2 upload that was cancelled just as it ends a whole one.
  const checked = size ?? expectedBytes ?? expectedSha256;
  if (checked === undefined && !request.headers.has("transfer-encoding")) {
    throw new Rejection(411, "an upload of unknown length must be chunked: give curl --http1.1");
  }
  if (request.headers.has("if-match")) {
    throw new Rejection(412, "this end keeps no versions that If-Match could name");
  }
  // A file's time is its source's, and does not tell since when it has been here.
  const onlyNew = request.headers.get("if-none-match") === "*" ||
    request.headers.has("if-unmodified-since");
  const body = bodyOf(request);
  const { batch, upload } = reception.admit(
    { client, request },
    (around) => new PlainBatch(around),
    onlyNew ? { force: false, keepBoth: false } : {},
  );
  await batch.take(path, size, body).catch(ignore);
  // A failure can come after the file has its name, and a file that is whole is named despite one.
  await upload.close(batch);
  const [outcome, { failure }] = [batch.manifest.entries[0]?.outcome, batch];
  if (!failure) {
    const statuses = { ...onlyNew && { conflict: 412 }, ...batch.isRefused && { skipped: 403 } };
    return inWords(batch.forClient(outcome!), statuses, batch.keptAs);
  }
  const [status, message] = upload.explain(failure.error);
  if (outcome && !outcome.reason) return line(status, `Stored ${path}, but then: ${message}.`);
  const verdict = batch.delivery?.isUndecided ? "It is not known what became of" : "Not stored";
  return line(status, `${verdict} ${path}: ${message}.`);
}

function inWords(
  outcome: TransferEntry,
  statuses: Partial<typeof STATUSES>,
  keptAs?: string,
): Response {
  const { path, status, bytes, reason, storedAs } = outcome;
  const name = storedAs === undefined ? path : `${path} as ${storedAs}`;
  const words = reason
    ? `Not stored ${path}: ${reason}.`
    : `${status === "present" ? "Already had" : "Stored"} ${name}, ${bytes} bytes.`;
  const warning = keptAs === undefined ? "" : ` But ${keptWarning(keptAs)}`;
  return line(statuses[status] ?? STATUSES[status], words + warning);
}
