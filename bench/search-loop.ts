// Runs a search with no engine, one trial after another. It gives the same configs as `tune` with a concurrency of 1.
import { Search } from '../src/tune/search.js';
import { SearchSpace } from '../src/tune/search-space.js';
import * as domains from '../src/tune/space.js';

export interface TestFunction {
  /** Each has the name of a domain, and then its arguments. */
  parameters: unknown[][];
  regret(values: unknown[]): number;
}

/** Gives the least regret that it found. */
export function searchInProcess(
  { parameters, regret }: TestFunction,
  search: 'tpe' | 'random',
  trials: number,
  seed: number,
): number {
  const space = new SearchSpace({
    values: parameters.map(([kind, ...args]) => Reflect.get(domains, kind as string)(...args)),
  });
  const searcher = new Search({ space, search, seed }, 0);
  let least = Number.POSITIVE_INFINITY;
  for (let trial = 0; trial < trials; trial++) {
    const point = searcher.next();
    const loss = regret((space.configAt(point) as { values: unknown[] }).values);
    searcher.end(point, loss);
    least = Math.min(least, loss);
  }
  return least;
}
