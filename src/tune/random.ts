// Seeded random numbers. Each draw of a study has a stream of its own, so a resumed study draws what it would have.

import { createHash } from 'node:crypto';

/** Gives numbers from 0 up to, but not including, 1. */
export type Random = () => number;

/** The stream is the SHA-512 of the key and a counter, which is the same under every version of Node. */
export function randomFor(...key: readonly (number | string)[]): Random {
  let block = Buffer.alloc(0);
  let [blocks, at] = [0, 0];
  return () => {
    if (at + 6 > block.length) [block, at] = [createHash('sha512').update(`${key} ${blocks++}`).digest(), 0];
    at += 6;
    return block.readUIntLE(at - 6, 6) / 2 ** 48;
  };
}

/** A draw from the standard normal distribution, by the Box-Muller transform. */
export function normal(random: Random): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

/** The position of one of the weights, which must add up to 1, with a chance equal to that weight. */
export function pick(weights: readonly number[], random: Random): number {
  let left = random();
  for (const [at, weight] of weights.entries()) {
    left -= weight;
    if (left < 0) return at;
  }
  return weights.length - 1;
}
