/** "; did you mean X?" for the closest of `known`, if one is close. */
export function suggestion(typed: string, known: string[], prefix = ""): string {
  const costs = known.map((name) => name.startsWith(typed) ? 1 : distance(typed, name));
  const least = Math.min(...costs);
  const best = known[costs.indexOf(least)];
  return typed.length > 1 && least <= 2 ? `; did you mean ${prefix}${best}?` : "";
}

/** Levenshtein's, but two neighbours that have changed places count a little less than one slip. */
function distance(a: string, b: string): number {
  let [older, row] = [[0], Array.from({ length: b.length + 1 }, (_, index) => index)];
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const swapped = i > 0 && j > 0 && a[i] === b[j - 1] && a[i - 1] === b[j];
      const edited = Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j]));
      next.push(swapped ? Math.min(edited, older[j - 1] + 0.9) : edited);
    }
    [older, row] = [row, next];
  }
  return row[b.length];
}
