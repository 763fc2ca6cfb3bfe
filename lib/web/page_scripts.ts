/**
 * What runs in the browser. It uses nothing that needs a secure context. `docs/protocol.md` has the
 * requests that it makes.
 *
 * @module
 */

export const SHARED = String.raw`
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);

function add(parent, tag, className = "", textContent = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent }));
}
function sizeOf(bytes) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes) / 10)));
  return (bytes / 1024 ** power).toFixed(power && 1) + " " + ["B", "KiB", "MiB", "GiB", "TiB"][power];
}
const filesIn = (count) => count + (count === 1 ? " file" : " files");
const urlOf = (path) => "./" + path.split("/").map(encodeURIComponent).join("/");
// Control characters, and the marks that reorder text, could disguise a name.
const shown = (name) => name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, "\ufffd");
const say = (textContent, className = "") => Object.assign($("status"), { textContent, className });
`;

export const SENDING = String.raw`
function link(list, label, path, size) {
  const row = add(list, "li");
  Object.assign(add(row, "a", "name", shown(label)), { href: urlOf(path), download: "" });
  add(row, "span", "size", sizeOf(size));
  return row;
}
let [files, bytes] = [0, 0];
for (const { name, size, count, files: inside } of data.roots) {
  files += count ?? 1;
  bytes += size;
  const row = link($("list"), count === undefined ? name : name + "/", name, size);
  if (count === undefined) continue;
  const details = add(row, "details");
  add(details, "summary", "", filesIn(count) + ", as a zip");
  const list = add(details, "ul");
  for (const [path, size] of inside) link(list, path.slice(name.length + 1), path, size);
  if (count > inside.length) add(list, "li", "note", "and " + (count - inside.length) + " more");
}
$("summary").textContent = filesIn(files) + ", " + sizeOf(bytes) + "." +
  (data.omitted ? " " + data.omitted + " more could not be offered." : "");
$("all").hidden = data.roots.length < 2;
$("done")?.addEventListener("click", async () => {
  await fetch("?done", { method: "POST" }).catch(() => {});
  $("list").hidden = $("all").hidden = $("done").hidden = true;
  say("The link is closed. Downloads that have begun will finish.");
});
`;

export const RECEIVING = String.raw`
const STALL_MS = 15000;
// A browser repeats a request that was cut, unasked and from its start, so none is long.
const SLICE_BYTES = 4 * 1024 * 1024;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
let batch;
let open = true;

/** Resolves with the answer, or with nothing if the connection was lost. */
function request(method, url, query, body, onProgress) {
  return new Promise((resolve) => {
    const xhr = new XMLHttpRequest();
    let timer;
    const alive = () => {
      clearTimeout(timer);
      timer = setTimeout(() => xhr.abort(), STALL_MS);
    };
    xhr.upload.onprogress = ({ loaded }) => (alive(), onProgress?.(loaded));
    xhr.onloadend = () => {
      clearTimeout(timer);
      const { status, responseText } = xhr;
      if (xhr.getResponseHeader("content-type") === "application/json") resolve(JSON.parse(responseText));
      else if (status === 0) resolve();
      else if (status === 400 || status === 414) resolve({ status: "skipped", reason: responseText.trim() });
      else resolve({ message: responseText.trim(), final: status !== 429 && status < 502, waiting: true });
    };
    xhr.open(method, url + "?" + new URLSearchParams({ batch: batch.id, ...query }));
    xhr.send(body);
    alive();
  });
}

/** Sends one entry, over as many connections as it takes, and returns the receiver's last word. */
async function send({ path, file, note, row }, index) {
  const size = file?.size ?? 0;
  const bar = Object.assign(add(row, "progress"), { max: size || 1, value: 0, ariaLabel: shown(path) });
  let offset = file && 0;
  let since;
  let kind = file ? "file" : "folder";
  for (let pause = 250;;) {
    const query = {
      [kind]: "", index, size, offset: offset ?? 0, roots: batch.roots.size, total: batch.total,
      modified: Math.max(0, file?.lastModified ?? 0),
    };
    since = offset === undefined ? undefined : since ?? { time: performance.now(), offset };
    const answer = offset === undefined
      ? await request("POST", urlOf(path), query)
      : await request("PUT", urlOf(path), query, file.slice(offset, offset + SLICE_BYTES), (sent) => {
        bar.value = offset + sent;
        const rate = 1000 * (bar.value - since.offset) / Math.max(1, performance.now() - since.time);
        note.textContent = Math.floor(100 * bar.position) + "%, " + sizeOf(rate) + "/s";
        pause = 250;
      });
    if (answer?.status || answer?.final) return bar.remove(), answer;
    offset = answer?.offset;
    if (offset !== undefined) continue;
    note.textContent = answer?.waiting ? "Waiting: " + answer.message : "The connection was lost. Trying again.";
    // A file that has changed since it was chosen fails just as a connection does.
    await file?.slice(0, 1).arrayBuffer().catch(() => kind = "unreadable");
    await sleep(pause);
    pause = Math.min(2 * pause, 4000);
  }
}

async function run() {
  let [arrived, missed, failure] = [0, 0];
  // Whatever is added meanwhile joins the batch.
  for (const [index, item] of batch.items.entries()) {
    say("Sending " + (index + 1) + " of " + batch.items.length + ".");
    const { status, reason, message } = failure ?? await send(item, index);
    if (!status) failure = { message };
    const good = status === "transferred" || status === "present";
    const textContent = !good ? "Not stored: " + (reason ?? message) : status === "present" ? "Already there" : "Stored";
    Object.assign(item.note, { textContent, className: good ? "note good" : "note bad" });
    if (!good) missed++;
    else if (item.file) arrived++;
  }
  const { id, items } = batch;
  const end = () => fetch("?batch=" + id + "&count=" + items.length, { method: "POST" }).then((answer) => answer.json()).catch(() => {});
  batch = undefined;
  let ended;
  for (let tries = 0; tries < 5 && !(ended = await end()); tries++) await sleep(1000);
  open = ended?.open ?? false;
  $("drop").hidden = !open;
  if (batch) return;
  const closing = open ? "" : ended ? " The receiver has finished." : " The receiver no longer answers.";
  say(filesIn(arrived) + " arrived" + (missed ? ", and " + missed + " did not." : ".") + closing, missed ? "bad" : "good");
}

/** Each entry is a path, and a file unless it is an empty folder. */
function enqueue(entries) {
  if (!open || entries.length === 0) return;
  const idle = !batch;
  batch ??= { id: crypto.getRandomValues(new Uint32Array(4)).join("-"), items: [], roots: new Set(), total: 0 };
  for (const [path, file] of entries) {
    const row = add($("list"), "li");
    add(row, "span", "name", shown(path) + (file ? "" : "/"));
    add(row, "span", "size", file ? sizeOf(file.size) : "");
    batch.items.push({ path, file, row, note: add(row, "span", "note", "Waiting") });
    batch.roots.add(path.split("/")[0]);
    batch.total += file?.size ?? 0;
  }
  if (idle) run();
}

async function gather(entry, into) {
  const path = entry.fullPath.slice(1);
  if (entry.isFile) return into.push([path, await new Promise((...ends) => entry.file(...ends))]);
  const [reader, before] = [entry.createReader(), into.length];
  for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length > 0;) {
    for (const inner of some) await gather(inner, into);
  }
  if (into.length === before) into.push([path]);
}

for (const id of ["files", "folder"]) {
  $("pick-" + id).onclick = () => $(id).click();
  $(id).onchange = ({ target }) => {
    enqueue(Array.from(target.files, (file) => [file.webkitRelativePath || file.name, file]));
    target.value = "";
  };
}
ondragover = (event) => (event.preventDefault(), $("drop").classList.add("over"));
ondragleave = () => $("drop").classList.remove("over");
ondrop = async (event) => {
  event.preventDefault();
  ondragleave();
  // The items can be read only before the first wait.
  const dropped = Array.from(event.dataTransfer.items, (item) => item.webkitGetAsEntry() ?? item.getAsFile());
  const entries = [];
  try {
    for (const one of dropped.filter(Boolean)) {
      if (one instanceof File) entries.push([one.name, one]);
      else await gather(one, entries);
    }
  } catch (error) {
    return say("Nothing was sent, as part of it cannot be read: " + error.message, "bad");
  }
  enqueue(entries);
};
onbeforeunload = (event) => batch && event.preventDefault();
`;
