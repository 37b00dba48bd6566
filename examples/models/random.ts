// Seeded random numbers, so that the examples which learn give the same result each time.
import { createHash } from 'node:crypto';

export type Random = () => number;

/** Lehmer's generator, started from a hash of the seed's parts. It gives numbers between 0 and 1. */
export function seeded(...seed: (number | string)[]): Random {
  let state = 1 + (createHash('sha256').update(String(seed)).digest().readUInt32LE() % 2147483646);
  return () => {
    state = (state * 48271) % 2147483647;
    return state / 2147483647;
  };
}

export function shuffled<T>(items: readonly T[], random: Random): T[] {
  return items
    .map((item) => ({ item, place: random() }))
    .sort((a, b) => a.place - b.place)
    .map(({ item }) => item);
}
