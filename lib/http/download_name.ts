import { MAX_NAME_BYTES, printable, shorten, whyUnusable } from "../files/names.ts";

const FALLBACK = "download";

/**
 * The name to save a download under: from `Content-Disposition`, or else from the URL that the
 * user gave. It is one visible step, so it can neither leave the folder nor become `.bashrc`.
 */
export function downloadName(url: URL, disposition: string | null): string {
  const candidates = [fromDisposition(disposition ?? ""), decode(unescape(url.pathname))];
  for (const candidate of candidates) {
    const last = candidate.split(/[/\\]/).at(-1)!.replace(/^[.\s]+/, "").trimEnd();
    const name = shorten(
      [...last].map((c) => printable(c) === c ? c : "_").join(""),
      MAX_NAME_BYTES,
    );
    if (name !== "" && !whyUnusable(name)) return name;
  }
  return FALLBACK;
}

function fromDisposition(header: string): string {
  const parameters = new Map<string, string>();
  const pattern = /;\s*([^\s=;]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;]*))/g;
  for (const [, name, quoted, bare] of `;${header}`.matchAll(pattern)) {
    parameters.set(name.toLowerCase(), quoted?.replace(/\\(["\\])/g, "$1") ?? bare.trim());
  }
  const extended = /^[\w-]+'[^']*'(.+)$/.exec(parameters.get("filename*") ?? "");
  return decode(extended ? unescape(extended[1]) : parameters.get("filename") ?? "");
}

/** Takes a string of bytes as UTF-8 if it is that, and otherwise as Latin-1. */
function decode(bytes: string): string {
  try {
    const array = Uint8Array.from(bytes, (byte) => byte.charCodeAt(0));
    return new TextDecoder("utf-8", { fatal: true }).decode(array);
  } catch {
    return bytes;
  }
}
