/**
 * @typedef {import("./chosen_file.js").ChosenFile} ChosenFile
 * @typedef {{ path: string, source?: ChosenFile }} Item One with no source is an empty folder.
 * @typedef {{ type: "bytes" | "digests", ranges: number[][] }} Need
 * @typedef {{ index: number, source?: ChosenFile, type: Need["type"], start: number, end: number }} Piece
 * @typedef {{ index: number, need?: Need, type: Need["type"] }} Place `type` is for files not begun.
 */

/**
 * Fills the bodies of requests. `docs/protocol.md` has their format.
 * @param {ReturnType<typeof import("./checksums.js").checksums>} checksums
 * @param {import("./chosen_file.js").Sizes} sizes
 */
export function packs({ crc32 }, { unit, block }) {
  /** As many files are open at once. */
  const MOST_PIECES = 128;
  const MOST_LISTED = 1024;
  /** About what each costs in the head. */
  const [PIECE_BYTES, LISTED_BYTES] = [128, 128];
  /** To hash a block counts as sending this much, which keeps the time for a pack in bounds. */
  const DIGEST_COST = block / 4;
  const utf8 = new TextEncoder();

  return {
    /**
     * Describes the items that fit in `room`. `isTaken` knows the names that the receiver has forgotten.
     * @type {(items: Item[], from: number, room: number, isTaken: (path: string) => boolean) => Promise<object[]>}
     */
    async list(items, from, room, isTaken) {
      const some = [];
      for (const item of items.slice(from, from + MOST_LISTED)) {
        room -= LISTED_BYTES + utf8.encode(JSON.stringify(item.path)).length;
        if (room < 0 && some.length > 0) break;
        some.push(item);
      }
      const list = [];
      for (let at = 0; at < some.length; at += MOST_PIECES) {
        const described = some.slice(at, at + MOST_PIECES).map(async ({ path, source }) => {
          if (!source) return { path };
          const modified = Math.max(0, Math.floor(source.file.lastModified)) || 0;
          const namesake = isTaken(path) || undefined;
          return { path, size: source.size, modified, namesake, sample: await source.sample() };
        });
        list.push(...await Promise.all(described));
      }
      return list;
    },

    /**
     * The pieces that fit in `room` bytes, from `place` on, and the place that they lead to if the
     * receiver needs them all.
     * @type {(items: Item[], place: Place, room: number) => { pieces: Piece[], next: Place }}
     */
    plan(items, { index, need, type: usual }, room) {
      /** @type {Piece[]} */
      const pieces = [];
      for (; index < items.length; index++, need = undefined) {
        const { source } = items[index];
        const size = source?.size ?? 0;
        // The receiver can hash a small file itself, and then has the bytes if it needs them.
        const type = need?.type ?? (size > unit ? usual : "bytes");
        const [grain, cost] = type === "bytes" ? [unit, unit] : [block, DIGEST_COST];
        const ranges = need?.ranges.length ? need.ranges : [[need ? size : 0, size]];
        for (const [n, [start, end]] of ranges.entries()) {
          const fits = Math.max(pieces.length ? 0 : 1, Math.floor(room / cost)) * grain;
          const isWhole = end - start <= Math.max(fits, type === "bytes" ? room : 0);
          const stop = pieces.length === MOST_PIECES ? start : isWhole ? end : start + fits;
          const isLeftOut = stop === start && (end > start || pieces.length === MOST_PIECES);
          if (!isLeftOut) pieces.push({ index, source, type, start, end: stop });
          room -= PIECE_BYTES + (stop - start) * cost / grain;
          if (stop === end && !isLeftOut) continue;
          const rest = { type, ranges: [[stop, end], ...ranges.slice(n + 1)] };
          return { pieces, next: { index, need: rest, type: usual } };
        }
        // Kept bytes are being compared, and the answer will say what else is needed.
        if (type === "digests" && ranges[0][1] < size) break;
      }
      return { pieces, next: { index, type: usual } };
    },

    /**
     * The body, and the part of the query that vouches for it.
     * @type {(fields: object, pieces: Piece[]) => Promise<{ body: Blob, query: string }>}
     */
    async build(fields, pieces) {
      const parts = await Promise.all(pieces.map(async ({ index, source, type, start, end }) => {
        if (!source) return { about: { index } };
        await source.sumUpTo(end);
        const digests = type === "digests" && !source.trouble && await source.digests(start, end);
        if (source.trouble) return { about: { index, trouble: source.trouble } };
        const sums = end > start ? source.sums.slice(start / unit, Math.ceil(end / unit)) : [];
        const about = { index, offset: start, length: end - start, sums };
        if (digests) return { about: { ...about, digests } };
        return { about, bytes: end > start ? source.file.slice(start, end) : undefined };
      }));
      const head = utf8.encode(JSON.stringify({ ...fields, pieces: parts.map((p) => p.about) }));
      const body = new Blob([head, ...parts.flatMap(({ bytes }) => bytes ?? [])]);
      return { body, query: `length=${body.size}&head=${head.length}&sum=${crc32(head)}` };
    },
  };
}
