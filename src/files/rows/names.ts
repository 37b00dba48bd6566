// Gives every column a name of its own, so that no cell is lost.

/** An empty name becomes `column_3`, by its place. A repeated one becomes `price_2`, unless another column has that. */
export function uniqueNames(given: readonly string[]): string[] {
  const taken = new Set(given);
  const counts = new Map<string, number>();
  return given.map((own, at) => {
    const stem = own === '' ? `column_${at + 1}` : own;
    let count = (counts.get(stem) ?? 0) + 1;
    let name = count === 1 ? stem : `${stem}_${count}`;
    while (name !== own && taken.has(name)) name = `${stem}_${++count}`;
    if (own !== '') counts.set(stem, count);
    taken.add(name);
    return name;
  });
}
