/**
 * Lists and an index that take a few bytes for each item. A job may have millions of entries, and
 * whatever lives as objects costs the process about three times its size.
 *
 * @module
 */

const PAGE_ITEMS = 256;

/** A list of texts that have no NUL. Each full page of them is kept as one string. */
export class TextColumn {
  readonly #pages: string[] = [];
  #lastPage: string[] = [];
  #opened: { page: number; texts: string[] } | undefined;

  get length(): number {
    return this.#pages.length * PAGE_ITEMS + this.#lastPage.length;
  }

  push(text: string): void {
    if (this.#lastPage.push(text) < PAGE_ITEMS) return;
    this.#pages.push(this.#lastPage.join("\0"));
    this.#lastPage = [];
  }

  at(index: number): string {
    const page = Math.floor(index / PAGE_ITEMS);
    if (page === this.#pages.length) return this.#lastPage[index % PAGE_ITEMS];
    if (this.#opened?.page !== page) this.#opened = { page, texts: this.#pages[page].split("\0") };
    return this.#opened.texts[index % PAGE_ITEMS];
  }
}

/** Rows of `width` numbers each. */
export class NumberRows {
  readonly #width: number;
  readonly #pages: Float64Array[] = [];

  constructor(width: number) {
    this.#width = width;
  }

  get(row: number, field: number): number {
    return this.#pages[Math.floor(row / PAGE_ITEMS)][row % PAGE_ITEMS * this.#width + field];
  }

  /** Rows must be set in their order. */
  set(row: number, values: number[]): void {
    if (row % PAGE_ITEMS === 0) this.#pages.push(new Float64Array(PAGE_ITEMS * this.#width));
    const [page, start] = [this.#pages[this.#pages.length - 1], row % PAGE_ITEMS * this.#width];
    for (let field = 0; field < values.length; field++) page[start + field] = values[field];
  }
}

/** It is random, so that no sender can choose names whose hashes are equal. */
const SEED = crypto.getRandomValues(new Int32Array(1))[0];

export function hashOfText(text: string): number {
  let hash = SEED;
  for (let at = 0; at < text.length; at++) hash = mix(hash ^ text.charCodeAt(at));
  return hash;
}

export function hashOfNumber(number: number): number {
  return mix(mix(SEED ^ number) ^ number / 2 ** 32);
}

function mix(bits: number): number {
  bits = Math.imul(bits, 0x9e3779b1);
  return bits ^ bits >>> 15;
}

/** Finds the rows of some other list by the hashes of their keys. */
export class HashIndex {
  /** Pairs of a hash and its row + 1. A second value of 0 marks a free pair. */
  #slots = new Int32Array(16);
  #count = 0;

  /** The row that was added with `hash` and for which `isMatch` holds, if there is one. */
  find(hash: number, isMatch: (row: number) => boolean): number | undefined {
    const [slots, mask] = [this.#slots, this.#slots.length - 2];
    for (let at = hash << 1 & mask; slots[at + 1] !== 0; at = at + 2 & mask) {
      if (slots[at] === hash && isMatch(slots[at + 1] - 1)) return slots[at + 1] - 1;
    }
  }

  add(hash: number, row: number): void {
    if (3 * ++this.#count > this.#slots.length) {
      const old = this.#slots;
      this.#slots = new Int32Array(2 * old.length);
      for (let at = 0; at < old.length; at += 2) if (old[at + 1]) this.#put(old[at], old[at + 1]);
    }
    this.#put(hash, row + 1);
  }

  #put(hash: number, value: number): void {
    const [slots, mask] = [this.#slots, this.#slots.length - 2];
    let at = hash << 1 & mask;
    while (slots[at + 1] !== 0) at = at + 2 & mask;
    [slots[at], slots[at + 1]] = [hash, value];
  }
}

/** A map from texts that have no NUL, which never forgets a key. */
export class TextMap<Value> {
  readonly #keys = new TextColumn();
  readonly #index = new HashIndex();
  readonly #values: Value[] = [];

  get(key: string): Value | undefined {
    const row = this.#rowOf(key, hashOfText(key));
    return row === undefined ? undefined : this.#values[row];
  }

  set(key: string, value: Value): void {
    const hash = hashOfText(key);
    const row = this.#rowOf(key, hash) ?? this.#values.length;
    if (row === this.#values.length) {
      this.#index.add(hash, row);
      this.#keys.push(key);
    }
    this.#values[row] = value;
  }

  #rowOf(key: string, hash: number): number | undefined {
    return this.#index.find(hash, (row) => this.#keys.at(row) === key);
  }
}
