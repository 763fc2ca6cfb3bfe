/**
 * @typedef {[path: string, file?: File]} Entry An entry with no file is an empty folder.
 * @typedef {{ path: string, file?: File, row: HTMLElement, note: HTMLElement }} Item
 * @typedef {{ id: string, items: Item[], roots: Set<string>, total: number }} Batch
 * @typedef {{ status?: string, reason?: string, storedAs?: string, offset?: number }} Outcome
 * @typedef {Outcome & { message?: string, final?: boolean, waiting?: boolean }} Answer
 */

/**
 * Sends what is chosen or dropped. `docs/protocol.md` has the requests that it makes.
 * @param {ReturnType<typeof import("./tools.js").pageTools>} tools
 */
export function uploadScript({ $, add, sizeOf, filesIn, urlOf, shown, say }) {
  const STALL_MS = 15000;
  // A browser repeats a request that was cut, unasked and from its start, so none is long.
  const SLICE_BYTES = 4 * 1024 * 1024;
  /** @param {number} ms */
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  /** @type {Batch | undefined} */
  let current;
  let open = true;

  /**
   * Resolves with the answer, or with nothing if the connection was lost. With no body, it only asks.
   * @type {(url: string, body?: Blob, onSent?: (bytes: number) => void) => Promise<Answer | undefined>}
   */
  const request = async (url, body, onSent) => {
    const xhr = new XMLHttpRequest();
    let timer = setTimeout(() => xhr.abort(), STALL_MS);
    xhr.upload.onprogress = ({ loaded }) => {
      clearTimeout(timer);
      timer = setTimeout(() => xhr.abort(), STALL_MS);
      onSent?.(loaded);
    };
    xhr.open(body ? "PUT" : "POST", url);
    xhr.send(body);
    await new Promise((resolve) => xhr.onloadend = resolve);
    clearTimeout(timer);
    const [status, text] = [xhr.status, xhr.responseText.trim()];
    if (status === 0) return;
    if (xhr.getResponseHeader("content-type") === "application/json") return JSON.parse(text);
    if (status === 400 || status === 414) return { status: "skipped", reason: text };
    return { message: text, final: status !== 429 && status < 502, waiting: true };
  };

  /**
   * Sends one entry, over as many connections as it takes, and returns the receiver's last answer.
   * @type {(batch: Batch, item: Item, index: number) => Promise<Answer>}
   */
  const send = async (batch, { path, file, note, row }, index) => {
    const [size, modified] = [file?.size ?? 0, Math.max(0, file?.lastModified ?? 0)];
    const bar = Object.assign(add(row, "progress"), { max: size || 1, value: 0 });
    bar.ariaLabel = shown(path);
    let [kind, pause] = [file ? "file" : "folder", 250];
    let offset = file && 0;
    let since = { time: performance.now(), offset: 0 };
    while (true) {
      const [start, roots] = [offset ?? 0, batch.roots.size];
      const fields = { batch: batch.id, index, size, offset: start, roots, total: batch.total };
      const query = Object.entries({ ...fields, modified, [kind]: "" }).map((f) => f.join("="));
      const slice = offset === undefined ? undefined : file?.slice(start, start + SLICE_BYTES);
      const answer = await request(`${urlOf(path)}?${query.join("&")}`, slice, (sent) => {
        bar.value = start + sent;
        const seconds = Math.max(1, performance.now() - since.time) / 1000;
        const rate = sizeOf((bar.value - since.offset) / seconds);
        note.textContent = `${Math.floor(100 * bar.value / bar.max)}%, ${rate}/s`;
        pause = 250;
      });
      if (answer?.status || answer?.final) return bar.remove(), answer;
      offset = answer?.offset;
      if (!slice) since = { time: performance.now(), offset: offset ?? 0 };
      if (offset !== undefined) continue;
      note.textContent = answer?.waiting
        ? `Waiting: ${answer.message}`
        : "The connection was lost. Trying again.";
      // A file that has changed since it was chosen fails just as a connection does.
      await file?.slice(0, 1).arrayBuffer().catch(() => kind = "unreadable");
      await sleep(pause);
      pause = Math.min(2 * pause, 4000);
    }
  };

  /** @param {Batch} batch Whatever is added meanwhile joins it. */
  const run = async (batch) => {
    let [arrived, missed] = [0, 0];
    /** @type {Answer | undefined} */
    let failure;
    for (const [index, item] of batch.items.entries()) {
      say(`Sending ${index + 1} of ${batch.items.length}.`);
      const { status, reason, message, storedAs } = failure ?? await send(batch, item, index);
      if (!status) failure = { message };
      const good = { transferred: "Stored", present: "Already there" }[status ?? ""];
      const name = storedAs ? ` as ${shown(storedAs)}` : "";
      item.note.textContent = good ? good + name : `Not stored: ${reason ?? message}`;
      item.note.className = good ? "note good" : "note bad";
      if (!good) missed++;
      else if (item.file) arrived++;
    }
    current = undefined;
    const url = `?batch=${batch.id}&count=${batch.items.length}`;
    const end = () => fetch(url, { method: "POST" }).then((reply) => reply.json()).catch(() => {});
    let ended;
    for (let tries = 0; tries < 5 && !(ended = await end()); tries++) await sleep(1000);
    open = ended?.open ?? false;
    $("drop").hidden = !open;
    if (current) return;
    const closing = open ? "" : ` The receiver ${ended ? "has finished" : "no longer answers"}.`;
    const rest = missed ? `, and ${missed} did not` : "";
    say(`${filesIn(arrived)} arrived${rest}.${closing}`, missed ? "bad" : "good");
  };

  /** @param {Entry[]} entries */
  const enqueue = (entries) => {
    if (!open || entries.length === 0) return;
    const id = crypto.getRandomValues(new Uint32Array(4)).join("-");
    const batch = current ??= { id, items: [], roots: new Set(), total: 0 };
    for (const [path, file] of entries) {
      const row = add($("list"), "li");
      add(row, "span", "name", shown(path) + (file ? "" : "/"));
      add(row, "span", "size", file ? sizeOf(file.size) : "");
      batch.items.push({ path, file, row, note: add(row, "span", "note", "Waiting") });
      batch.roots.add(path.split("/")[0]);
      batch.total += file?.size ?? 0;
    }
    if (batch.id === id) run(batch);
  };

  /** @type {(dropped: FileSystemEntry | File, into: Entry[]) => Promise<unknown>} */
  const gather = async (dropped, into) => {
    if (dropped instanceof File) return into.push([dropped.name, dropped]);
    const entry = /** @type {FileSystemFileEntry & FileSystemDirectoryEntry} */ (dropped);
    const [path, before] = [entry.fullPath.slice(1), into.length];
    if (entry.isFile) return into.push([path, await new Promise((...ends) => entry.file(...ends))]);
    const reader = entry.createReader();
    for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length;) {
      for (const inner of some) await gather(inner, into);
    }
    if (into.length === before) into.push([path]);
  };

  for (const id of ["files", "folder"]) {
    const input = /** @type {HTMLInputElement} */ ($(id));
    $(`pick-${id}`).onclick = () => input.click();
    input.onchange = () => {
      enqueue([...input.files ?? []].map((file) => [file.webkitRelativePath || file.name, file]));
      input.value = "";
    };
  }
  addEventListener("dragover", (event) => {
    event.preventDefault();
    $("drop").classList.add("over");
  });
  addEventListener("dragleave", () => $("drop").classList.remove("over"));
  addEventListener("drop", async (event) => {
    event.preventDefault();
    $("drop").classList.remove("over");
    // The items can be read only before the first wait.
    const items = [...event.dataTransfer?.items ?? []];
    const dropped = items.flatMap((item) => item.webkitGetAsEntry() ?? item.getAsFile() ?? []);
    /** @type {Entry[]} */
    const entries = [];
    try {
      for (const one of dropped) await gather(one, entries);
    } catch (error) {
      return say(`Nothing was sent, as part of it cannot be read: ${Object(error).message}`, "bad");
    }
    enqueue(entries);
  });
  addEventListener("beforeunload", (event) => current && event.preventDefault());
}
