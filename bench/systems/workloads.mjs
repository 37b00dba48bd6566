// The work of each row, in JavaScript. `peers.py` has the same in Python.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

export const square = (x) => x * x;
export const wait = (ms) => sleep(ms, ms);
export const echo = (bytes) => bytes;
export const total = (order) => ({ ...order, total: order.price * order.quantity });
export const shout = (line) => line.toUpperCase();

export function spin(rounds) {
  let state = 1;
  for (let round = 0; round < rounds; round++) state = (state * 31 + round) % 1_000_003;
  return state;
}

export const FUNCTIONS = { square, wait, echo, spin, total, shout };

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
  if (work === 'total' || work === 'shout') {
    const items = work === 'total' ? ordersOf(count) : linesOf(count);
    return { items, isRight: (result, at) => isDeepStrictEqual(result, FUNCTIONS[work](items[at])) };
  }
  const rounds = roundsIn(5);
  const expected = spin(rounds);
  return { items: new Array(count).fill(rounds), isRight: (state) => state === expected, rounds };
}

const CITIES = ['Lisbon', 'Nairobi', 'Zürich', 'Osaka', 'Buenos Aires', 'Toronto', 'Chennai'];

/** They are parsed from JSON, as a script's records commonly are. */
function ordersOf(count) {
  const orders = Array.from({ length: count }, (_, id) => ({
    id,
    customer: `Customer ${id % 9973}`,
    email: `customer${id % 9973}@example.com`,
    price: (id % 5000) / 100 + 0.99,
    quantity: 1 + (id % 7),
    isPaid: id % 3 !== 0,
    address: { city: CITIES[id % CITIES.length], postcode: String(10_000 + (id % 80_000)) },
  }));
  return JSON.parse(JSON.stringify(orders));
}

/** They are split from one text, as a file's lines are. */
function linesOf(count) {
  const line = (at) =>
    `2026-03-01T12:00:00Z GET /orders/${at}/items?page=${at % 40} status=200 bytes=${at % 9000} cache=miss`;
  return Array.from({ length: count }, (_, at) => line(at))
    .join('\n')
    .split('\n');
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
  const { repeats = 1 } = given;
  const all = [];
  const startedAt = performance.now();
  while (all.length < repeats) all.push(await run(items));
  const ms = (performance.now() - startedAt) / repeats;
  for (const results of all)
    if (results.length !== items.length || !results.every(isRight)) throw new Error('A result is wrong.');
  console.log(JSON.stringify({ ms, rounds }));
}
