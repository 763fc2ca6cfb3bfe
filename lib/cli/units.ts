/**
 * Sizes and times, as people type them and as they read them.
 *
 * @module
 */

const SIZE = /^(\d+)(?:\.(\d+))? ?(?:([kmgtp])(ib|i|b)?|b)?$/i;

/** As for `dd` and `rsync`, `k` and `KiB` are 1,024 bytes, and `kB` is 1,000. */
export function parseSize(text: string): number {
  const [, whole, fraction = "", prefix, suffix] = SIZE.exec(text.trim()) ?? [];
  if (whole === undefined || (fraction !== "" && !prefix)) {
    throw new RangeError(`"${text}" is not a size such as 4096, 500k, 10M or 1.5GiB`);
  }
  const base = suffix?.toLowerCase() === "b" ? 1000n : 1024n;
  const power = prefix ? BigInt("kmgtp".indexOf(prefix.toLowerCase()) + 1) : 0n;
  const bytes = BigInt(whole + fraction) * base ** power / 10n ** BigInt(fraction.length);
  if (bytes > Number.MAX_SAFE_INTEGER) throw new RangeError(`${text} is over 2^53 - 1 bytes`);
  return Number(bytes);
}

export function parseRate(text: string): number {
  const rate = parseSize(text.replace(/\/s$/i, ""));
  if (rate === 0) throw new RangeError("a rate must be above zero");
  return rate;
}

const MILLISECONDS: Record<string, number> = { ms: 1, s: 1e3, m: 6e4, min: 6e4, h: 36e5 };

/** In milliseconds, where zero is no limit. */
export function parseTimeout(text: string): number {
  return parseDuration(text) || Infinity;
}

/** In milliseconds. A bare number is seconds. */
export function parseDuration(text: string): number {
  const [, count, unit = "s"] = /^(\d+(?:\.\d+)?|\.\d+) ?(ms|s|m|min|h)?$/i.exec(text.trim()) ?? [];
  if (count === undefined) throw new RangeError(`"${text}" is not a time such as 500ms, 30s or 2m`);
  return Math.ceil(Number(count) * MILLISECONDS[unit.toLowerCase()]);
}

export function formatSize(bytes: number): string {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  let power = 1;
  while (power < 5 && bytes / 1024 ** power >= 1023.95) power++;
  return `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 10) return `${seconds.toFixed(seconds < 1 ? 2 : 1)}s`;
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole}s`;
  const pad = (count: number) => String(count).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  if (minutes < 60) return `${minutes}m${pad(whole % 60)}s`;
  return `${Math.floor(minutes / 60)}h${pad(minutes % 60)}m`;
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${count} ${count === 1 ? one : many}`;
}
