/** The known word that `word` is most likely a misspelling of, when at most `edits` edits away. */
export function closest(word: string, known: Iterable<string>, edits = word.length > 4 ? 2 : 1): string | undefined {
  let best: string | undefined;
  let limit = edits;
  for (const candidate of known) {
    if (Math.abs(fold(word).length - fold(candidate).length) > limit) continue;
    const distance = editDistance(fold(word), fold(candidate));
    if (distance > limit) continue;
    best = candidate;
    limit = distance - 1;
  }
  return best;
}

function fold(word: string): string {
  return word.normalize("NFKC").toLowerCase().replaceAll(/[-_]/g, "");
}

/** Insertions, deletions, replacements, and swaps of neighbours. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const above = rows[i - 1]!;
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const swap = swapped ? rows[i - 2]![j - 2]! + 1 : Number.POSITIVE_INFINITY;
      row.push(Math.min(above[j]! + 1, row[j - 1]! + 1, above[j - 1]! + Number(a[i - 1] !== b[j - 1]), swap));
    }
    rows.push(row);
  }
  return rows[a.length]![b.length]!;
}
