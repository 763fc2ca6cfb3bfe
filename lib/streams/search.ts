/** A stretch of the stream, by offsets, in which no `marker` starts. */
interface Gap {
  marker: Uint8Array;
  start: number;
  end: number;
}

/** The shortest stretches worth keeping. One that led to a marker is seldom searched again. */
const [NEAR, FAR] = [64, 4096];
const MAX_GAPS = 16;

/**
 * Finds markers in a growing buffer, and remembers where it has looked in vain. A decoder can thus
 * search from the start after every chunk, and still take linear time.
 */
export class Search {
  #gaps: Gap[] = [];

  /** The first whole `marker` in `bytes` from `from` to `to`, or -1. Byte 0 is at `offset`. */
  find(bytes: Uint8Array, offset: number, from: number, to: number, marker: Uint8Array): number {
    const gap = this.#gapAt(offset + from, marker);
    const [first, size] = [marker[0], marker.length];
    const last = to - size;
    let at = gap ? gap.end - offset : from;
    for (; at <= last; at++) {
      if (bytes[at] !== first) continue;
      let matched = 1;
      while (matched < size && bytes[at + matched] === marker[matched]) matched++;
      if (matched === size) break;
    }
    if (gap) gap.end = offset + at;
    else if (at - from >= (at <= last ? FAR : NEAR)) {
      const known = { marker: new Uint8Array(marker), start: offset + from, end: offset + at };
      if (this.#gaps.push(known) > MAX_GAPS) this.#gaps.shift();
    }
    return at <= last ? at : -1;
  }

  /** Forgets what lies before `offset`. */
  passed(offset: number): void {
    if (this.#gaps.length > 0) this.#gaps = this.#gaps.filter(({ end }) => end > offset);
  }

  #gapAt(offset: number, marker: Uint8Array): Gap | undefined {
    for (const gap of this.#gaps) {
      if (offset < gap.start || offset > gap.end || gap.marker.length !== marker.length) continue;
      if (gap.marker.every((byte, index) => byte === marker[index])) return gap;
    }
  }
}
