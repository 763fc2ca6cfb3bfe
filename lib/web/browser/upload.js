/**
 * @typedef {[path: string, file?: File]} Entry An entry with no file is an empty folder.
 * @typedef {import("./packs.js").Item & { before: number, row?: HTMLElement, isGood?: boolean }} Item
 * @typedef {{ items: Item[], total: number }} Batch An item starts `before` bytes into the total.
 * @typedef {object} Parts
 * @property {typeof import("./checksums.js").checksums} checksums
 * @property {typeof import("./chosen_file.js").chosenFiles} chosenFiles
 * @property {typeof import("./exchange.js").exchanges} exchanges
 * @property {typeof import("./packs.js").packs} packs
 * @property {typeof import("./sender.js").sender} sender
 */

/**
 * Takes what is chosen or dropped, and shows what becomes of it.
 * @param {ReturnType<typeof import("./tools.js").pageTools>} tools
 * @param {{ sizes: import("./chosen_file.js").Sizes, bytesPerSecond?: number }} data
 * @param {Parts} parts
 */
export function uploadScript({ $, add, sizeOf, filesIn, shown, say }, data, parts) {
  /** Of the rest of a batch, only those get a row that are not stored. */
  const MOST_ROWS = 2000;
  /** The speed is that of about this long. */
  const PACE_MS = 5000;
  const { sizes } = data;
  const sums = parts.checksums();
  const ChosenFile = parts.chosenFiles(sums, sizes, navigator.userAgent);
  const send = parts.sender(parts.packs(sums, sizes), sizes, parts.exchanges(data.bytesPerSecond));
  const bar = /** @type {HTMLProgressElement} */ ($("bar"));
  /** @type {Batch | undefined} */
  let current;
  let open = true;

  /** @type {(item: Item, text: string, kind?: string) => void} */
  const note = (item, text, kind = "") => {
    if (!item.row) {
      const row = item.row = add($("list"), "li");
      add(row, "span", "name", shown(item.path) + (item.source ? "" : "/"));
      add(row, "span", "size", item.source ? sizeOf(item.source.size) : "");
      add(row, "span");
    }
    Object.assign(item.row.children[2], { textContent: text, className: `note ${kind}` });
  };

  /** @type {(item: Item, outcome: import("./exchange.js").Outcome) => void} */
  const judge = (item, { status, reason = "", storedAs }) => {
    const good = { transferred: "Stored", present: "Already there" }[status];
    const bad = status === "unknown" ? "Perhaps not stored" : "Not stored";
    item.isGood = Boolean(good);
    if (!good) note(item, `${bad}: ${shown(reason)}`, "bad");
    else if (item.row) note(item, good + (storedAs ? ` as ${shown(storedAs)}` : ""), "good");
  };

  /** @param {number} seconds */
  const timeOf = (seconds) => {
    if (seconds < 90) return `${Math.ceil(seconds)} s`;
    return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
  };

  /** @param {Batch} batch Returns what shows its progress, and is to be called now and then. */
  const meterOf = (batch) => {
    /** @type {{ time: number, bytes: number }[]} */
    let marks = [];
    /** @type {(index: number, delay: string) => void} */
    return (index, delay) => {
      const [{ items, total }, bytes, time] = [batch, bar.value, performance.now()];
      marks = [...marks.filter((mark) => !delay && time - mark.time < PACE_MS), { time, bytes }];
      const rate = 1000 * (bytes - marks[0].bytes) / (time - marks[0].time);
      const pace = rate > 0 ? `, ${sizeOf(rate)}/s, ${timeOf((total - bytes) / rate)} left` : "";
      const { source, before } = items[index] ?? {};
      const isBeingRead = source && !source.isSummed && bytes === before && !delay;
      const read = isBeingRead && source.sums.length * sizes.unit;
      const reading = read ? `, reading the file: ${Math.floor(100 * read / source.size)}%` : "";
      $("pace").textContent = `${sizeOf(bytes)} of ${sizeOf(total)}${pace}${reading}`;
      const words = delay || `Sending ${Math.min(index + 1, items.length)} of ${items.length}.`;
      // A screen reader reads out every change.
      if ($("status").textContent !== words) say(words);
    };
  };

  /** @param {Batch} batch Whatever is added meanwhile joins it. */
  const run = async (batch) => {
    const [{ items }, meter] = [batch, meterOf(batch)];
    let [at, delay] = [0, ""];
    [bar.value, $("meter").hidden] = [0, false];
    meter(at, delay);
    const timer = setInterval(() => meter(at, delay), 250);
    const ended = await send(items, {
      onOutcome: (index, outcome) => judge(items[index], outcome),
      onProgress({ index, offset }) {
        const item = items[at = index];
        bar.value = (item?.before ?? batch.total) + offset;
        if (item?.row && item.isGood === undefined && offset > 0) note(item, "Sending");
      },
      onDelay: (why) => delay = why,
      onEnd() {
        clearInterval(timer);
        [current, $("meter").hidden] = [undefined, true];
        say("Finishing.");
      },
    });
    for (const { path, reason } of ended?.lost ?? []) {
      const namesakes = items.filter((item) => item.isGood && item.path === path);
      const status = namesakes.length > 1 ? "unknown" : "skipped";
      for (const item of namesakes) judge(item, { status, reason });
    }
    const missed = items.filter(({ isGood }) => !isGood);
    // In a long list they would not be found.
    for (const { row } of missed.slice(0, MOST_ROWS).reverse()) if (row) $("list").prepend(row);
    open = ended?.open ?? false;
    $("drop").hidden = !open;
    if (current) return;
    const arrived = items.filter(({ isGood, source }) => isGood && source).length;
    const rest = missed.length > 0 ? `, and ${missed.length} did not` : "";
    const words = `${filesIn(arrived)} arrived${rest}. ${shown(closingOf(ended))}`.trim();
    say(words, rest || ended?.failure ? "bad" : "good");
  };

  /** @param {import("./exchange.js").Answer | undefined} ended */
  const closingOf = (ended) => {
    if (!ended) return "The receiver no longer answers.";
    if (ended.failure) return `The receiver has failed: ${ended.failure}.`;
    if (!ended.open) return "The receiver has finished.";
    return ended.missing
      ? `The receiver still waits for files chosen earlier: ${ended.missing}.`
      : "";
  };

  /** @param {Entry[]} entries */
  const enqueue = (entries) => {
    if (!open || entries.length === 0) return;
    const isNew = !current;
    const batch = current ??= { items: [], total: 0 };
    for (const [path, file] of entries) {
      const item = { path, source: file && new ChosenFile(file), before: batch.total };
      if (batch.items.push(item) <= MOST_ROWS) note(item, "Waiting");
      batch.total += file?.size ?? 0;
    }
    bar.max = batch.total || 1;
    if (isNew) run(batch);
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
