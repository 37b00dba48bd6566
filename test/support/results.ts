import type { MapIterable, MapStats } from 'fanray';

export async function drain<T>(iterable: MapIterable<T>): Promise<{ results: T[]; stats: Readonly<MapStats> }> {
  const results: T[] = [];
  for await (const result of iterable) results.push(result);
  return { results, stats: iterable.stats };
}

/** The error that a promise must reject with. */
export function rejection<T = Error>(promise: Promise<unknown>): Promise<T> {
  return promise.then(
    (value) => Promise.reject(new Error(`Resolved to ${JSON.stringify(value)}, and should have rejected.`)),
    (error) => error,
  );
}

export function upTo(count: number): number[] {
  return Array.from({ length: count }, (_, at) => at);
}

export function ascending(numbers: readonly (number | string)[]): number[] {
  return numbers.map(Number).sort((a, b) => a - b);
}

export async function all<T>(source: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = [];
  for await (const one of source) found.push(one);
  return found;
}
