/** @typedef {{ name: string, size: number, count?: number, files: [string, number][] }} Root */

/**
 * Lists what is on offer. Only a folder has a `count` of files.
 * @param {ReturnType<typeof import("./tools.js").pageTools>} tools
 * @param {{ roots: Root[], omitted: number }} offer
 */
export function downloadScript({ $, add, sizeOf, filesIn, urlOf, shown, say }, { roots, omitted }) {
  /** @type {(list: Element, label: string, path: string, size: number) => Element} */
  const link = (list, label, path, size) => {
    const row = add(list, "li");
    Object.assign(add(row, "a", "name", shown(label)), { href: urlOf(path), download: "" });
    add(row, "span", "size", sizeOf(size));
    return row;
  };
  let [files, bytes] = [0, 0];
  for (const { name, size, count, files: inside } of roots) {
    files += count ?? 1;
    bytes += size;
    const row = link($("list"), count === undefined ? name : `${name}/`, name, size);
    if (count === undefined) continue;
    const details = add(row, "details");
    add(details, "summary", "", `${filesIn(count)}, as a zip`);
    const list = add(details, "ul");
    for (const [path, size] of inside) link(list, path.slice(name.length + 1), path, size);
    if (count > inside.length) add(list, "li", "note", `and ${count - inside.length} more`);
  }
  const more = omitted ? ` ${omitted} more could not be offered.` : "";
  $("summary").textContent = `${filesIn(files)}, ${sizeOf(bytes)}.${more}`;
  const [{ name, count } = { name: "" }, other] = roots;
  $("all").hidden = !name;
  if (!other) {
    const textContent = count === undefined ? "Download" : "Download as a zip";
    Object.assign($("all"), { textContent, href: urlOf(name) });
  }

  /** @returns {Promise<{ running: number } | undefined>} Only the sender's own answer counts. */
  const close = async () => {
    const reply = await fetch("?done", { method: "POST", signal: AbortSignal.timeout(10000) });
    if (reply.status === 410) return { running: 0 };
    const { running } = await reply.json();
    return reply.ok && running >= 0 ? { running } : undefined;
  };
  $("done")?.addEventListener("click", async () => {
    const button = Object.assign($("done"), { disabled: true });
    say("Closing the link.");
    const closed = await close().catch(() => {});
    button.disabled = false;
    if (!closed) {
      return say(
        "No answer came. The sender may have ended, or the link may still be open.",
        "bad",
      );
    }
    $("list").hidden = $("all").hidden = button.hidden = true;
    const rest = closed.running ? " Downloads under way go on, but cannot be resumed." : "";
    say(`The link is closed.${rest}`);
  });
}
