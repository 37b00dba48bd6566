// The work of each row, in JavaScript. `peers.py` has the same in Python.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

export const square = (x) => x * x;
export const wait = (ms) => sleep(ms, ms);
export const echo = (bytes) => bytes;

export function spin(rounds) {
  let state = 1;
  for (let round = 0; round < rounds; round++) state = (state * 31 + round) % 1_000_003;
  return state;
}

export const FUNCTIONS = { square, wait, echo, spin };

/** What the runner of the benchmark passed. */
export function settings() {
  return JSON.parse(readFileSync(process.argv[2], 'utf8'));
}

/** The items of a workload, and the check of one result. */
export function workload({ work, count, sleeps }) {
  if (work === 'square') return { items: Array.from({ length: count }, (_, x) => x), isRight: (y, x) => y === x * x };
  if (work === 'wait') return { items: sleeps, isRight: (ms, at) => ms === sleeps[at] };
  if (work === 'echo') {
    const items = Array.from({ length: count }, (_, at) => Buffer.alloc(2 ** 20, at));
    return { items, isRight: (bytes, at) => items[at].equals(bytes) };
  }
  const rounds = roundsIn(5);
  const expected = spin(rounds);
  return { items: new Array(count).fill(rounds), isRight: (state) => state === expected, rounds };
}

function roundsIn(ms) {
  const times = Array.from({ length: 9 }, () => {
    const startedAt = performance.now();
    spin(1_000_000);
    return performance.now() - startedAt;
  });
  return Math.round((1_000_000 * ms) / Math.min(...times));
}

/** Times `run` on a system that `warm` has started, checks every result, and prints the measurement. */
export async function measure(given, { warm, run }) {
  const { items, isRight, rounds } = workload(given);
  await warm(given.work === 'wait' ? 50 : items[0]);
  const startedAt = performance.now();
  const results = await run(items);
  const ms = performance.now() - startedAt;
  if (results.length !== items.length || !results.every(isRight)) throw new Error('A result is wrong.');
  console.log(JSON.stringify({ ms, rounds }));
}
