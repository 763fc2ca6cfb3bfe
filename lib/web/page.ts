/**
 * The page, as one document. Names reach it as JSON and are only ever set as text.
 *
 * @module
 */

import { answer } from "./answers.ts";
import { checksums } from "./browser/checksums.js";
import { chosenFiles } from "./browser/chosen_file.js";
import { downloadScript, type Root } from "./browser/download.js";
import { exchanges } from "./browser/exchange.js";
import { packs } from "./browser/packs.js";
import { sender } from "./browser/sender.js";
import { pageTools } from "./browser/tools.js";
import { uploadScript } from "./browser/upload.js";
import type { WebOptions } from "./gate.ts";
import type { Contents } from "./offered.ts";
import { SIZES } from "./pack.ts";
import { STYLE } from "./page_style.ts";

/** Of the files inside folders, the page names this many. The zip has them all. */
const MOST_LISTED = 2000;

export function receivingPage({ bytesPerSecond }: WebOptions): Response {
  const main = `
<h1>Send files</h1>
<p class="lead">They go straight to the machine that gave you this link.</p>
<section id="drop">
  <p>Drop files or folders here</p>
  <div class="buttons">
    <button id="pick-files" class="primary">Choose files</button>
    <button id="pick-folder">Choose a folder</button>
  </div>
  <input id="files" type="file" multiple hidden>
  <input id="folder" type="file" webkitdirectory hidden>
</section>
<p id="status" role="status"></p>
<div id="meter" hidden>
  <progress id="bar" aria-labelledby="status"></progress>
  <p id="pace" class="note"></p>
</div>
<ul id="list"></ul>`;
  const parts = { checksums, chosenFiles, packs, sender, exchanges };
  return page("Send files", main, uploadScript, { sizes: SIZES, bytesPerSecond }, parts);
}

export function sendingPage({ entries, omitted }: Contents, { done }: { done: boolean }): Response {
  const roots: Root[] = [];
  let listed = 0;
  for (const { kind, path, stamp } of entries) {
    if (!path.includes("/")) {
      roots.push({ name: path, size: 0, count: kind === "folder" ? 0 : undefined, files: [] });
    }
    const root = roots.at(-1)!;
    if (kind === "file") root.size += stamp.size;
    if (kind !== "file" || root.count === undefined) continue;
    root.count++;
    if (listed++ < MOST_LISTED) root.files.push([path, stamp.size]);
  }
  const main = `
<h1>Files for you</h1>
<p class="lead" id="summary"></p>
<ul id="list"></ul>
<div class="buttons">
  <a id="all" class="button primary" href="?zip" download>Download all as a zip</a>
  ${done ? '<button id="done">Done</button>' : ""}
</div>
<p id="status" role="status"></p>`;
  return page("Files for you", main, downloadScript, { roots, omitted: omitted.length });
}

/**
 * A script is served as the source text of its function, which survives packing and bundling. So it
 * may use only its arguments and the browser's globals, and none that needs a secure context. Its
 * arguments are the tools, its `data` and any more `parts`, which are such functions too.
 */
function page(
  title: string,
  main: string,
  script: CallableFunction,
  data: object,
  parts: Record<string, CallableFunction> = {},
): Response {
  const json = JSON.stringify(data).replaceAll("<", "\\u003c");
  const more = Object.entries(parts).map(([name, part]) => `${name}: ${part}`).join(",\n");
  const nonce = crypto.randomUUID();
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} - Sluice</title>
<link rel="icon" href="data:,">
<style nonce="${nonce}">${STYLE}</style>
<main>
<header>Sluice</header>${main}
<noscript>This page needs JavaScript. curl works without it.</noscript>
</main>
<script type="module" nonce="${nonce}">(${script})((${pageTools})(), ${json}, {${more}})</script>
</html>
`;
  return answer(200, html, {
    "content-type": "text/html; charset=utf-8",
    "content-security-policy": [
      "default-src 'none'",
      `script-src 'nonce-${nonce}'`,
      `style-src 'nonce-${nonce}'`,
      "connect-src 'self'",
      "img-src data:",
      "base-uri 'none'",
      "form-action 'none'",
      "frame-ancestors 'none'",
      "require-trusted-types-for 'script'",
    ].join("; "),
  });
}
