/** What both pages use. */
export function pageTools() {
  /** @param {string} id */
  const $ = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
  return {
    $,
    /** @type {(parent: Element, tag: string, className?: string, text?: string) => HTMLElement} */
    add: (parent, tag, className = "", textContent = "") =>
      parent.appendChild(Object.assign(document.createElement(tag), { className, textContent })),
    /** @param {number} bytes */
    sizeOf(bytes) {
      const power = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes) / 10)));
      const unit = ["B", "KiB", "MiB", "GiB", "TiB"][power];
      return `${(bytes / 1024 ** power).toFixed(power && 1)} ${unit}`;
    },
    /** @param {number} count */
    filesIn: (count) => `${count} ${count === 1 ? "file" : "files"}`,
    /** @param {string} path */
    urlOf: (path) => `./${path.split("/").map(encodeURIComponent).join("/")}`,
    /** @param {string} name Control characters, and marks that reorder text, could disguise it. */
    shown: (name) => name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, "\ufffd"),
    /** @param {string} textContent */
    say: (textContent, className = "") => Object.assign($("status"), { textContent, className }),
  };
}
