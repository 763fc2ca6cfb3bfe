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
  $("done")?.addEventListener("click", async () => {
    await fetch("?done", { method: "POST" }).catch(() => {});
    $("list").hidden = $("all").hidden = $("done").hidden = true;
    say("The link is closed. Downloads that have begun will finish.");
  });
}
