import { fold } from "../../files/spelling.ts";
import { HashIndex, hashOfText, TextColumn } from "../../columns.ts";

/** So many spellings of one name are enough to show whether the file system keeps them apart. */
const MOST_LOOKALIKES = 8;

/** The names that one transfer has used in one folder. */
export class Spellings {
  /** The first spelling of each name, and an index of those by their folded forms. */
  #first: { names: TextColumn; index: HashIndex } | undefined;
  /** By its folded form, the spellings of a name that has several, in their order. */
  #several: Map<string, string[]> | undefined;

  /** Notes `name`, and returns whether that very spelling has come before. */
  add(name: string): boolean {
    const { names, index } = this.#first ??= { names: new TextColumn(), index: new HashIndex() };
    const folded = fold(name);
    const hash = hashOfText(folded);
    const row = index.find(hash, (row) => fold(names.at(row)) === folded);
    if (row === undefined) {
      index.add(hash, names.length);
      names.push(name);
      return false;
    }
    const known = this.#several?.get(folded) ?? [names.at(row)];
    if (known.includes(name)) return true;
    (this.#several ??= new Map()).set(folded, [...known.slice(0, MOST_LOOKALIKES), name]);
    return false;
  }

  /** The spellings that some file system would take for `name`, if it has more than one. */
  lookalikesOf(name: string): string[] | undefined {
    return this.#several?.get(fold(name));
  }

  /** Frees the memory of the names that have one spelling. Call it when no more will come. */
  close(): void {
    this.#first = undefined;
  }
}
