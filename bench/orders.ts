import { existsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeRows } from '../src/api/rows.js';
import { Random } from '../test/simulation/random.js';

const SAMPLE_ROWS = 100_000;

/** Made-up orders of about 240 bytes. Each note has commas, and one in twenty has quotes and a line break. */
function* orders(count: number, expected = { rows: 0, total: 0 }): Generator<object> {
  const random = new Random(1);
  const word = (): string => random.below(36 ** (2 + random.below(5))).toString(36);
  const words = Array.from({ length: 20_000 }, word);
  const phrase = (): string => Array.from({ length: 6 + random.below(12) }, () => random.pick(words)).join(' ');
  const phrases = Array.from({ length: 200_000 }, phrase);
  for (let id = 0; id < count; id++) {
    const [cents, quantity] = [random.below(100_000), 1 + random.below(10)];
    const note = `${random.pick(phrases)}, ${random.pick(phrases)}, ${random.pick(phrases)}${id % 20 === 0 ? '\n"urgent"' : ''}`;
    if (quantity > 5) Object.assign(expected, { rows: expected.rows + 1, total: expected.total + cents * quantity });
    yield {
      id,
      customer: `c${word()}-${word()}`,
      city: `City ${random.below(500)}`,
      state: random.pick(['open', 'paid', 'sent']),
      cents,
      quantity,
      note,
    };
  }
}

/** Writes a file of about that size, and beside it what the result must have, and a small file. Gives its path. */
export async function ordersOf(megabytes: number, format: string, dir: string): Promise<string> {
  const [path, warm] = [megabytes, 'warm'].map((name) => join(dir, `orders-${name}.${format}`)) as [string, string];
  if (existsSync(path)) return path;
  await writeRows(warm, orders(SAMPLE_ROWS), { overwrite: true });
  const expected = { rows: 0, total: 0 };
  await writeRows(path, orders((SAMPLE_ROWS * megabytes * 1e6) / statSync(warm).size, expected));
  await writeRows(warm, orders(1000), { overwrite: true });
  writeFileSync(`${path}.json`, JSON.stringify({ ...expected, warm }));
  return path;
}
