import { Piscina } from 'piscina';
import { measure, settings } from './workloads.mjs';

const given = settings();
const { work, workers, mode, batch = 1 } = given;
const filename = new URL('piscina-worker.mjs', import.meta.url).href;
const pool = new Piscina({ filename, minThreads: workers, maxThreads: workers });

/** A bounded queue is faster than a million promises at once. */
async function each(tasks, name) {
  const results = new Array(tasks.length);
  let next = 0;
  const lane = async () => {
    for (let at = next++; at < tasks.length; at = next++) results[at] = await pool.run(tasks[at], { name });
  };
  await Promise.all(Array.from({ length: 64 * workers }, lane));
  return results;
}

async function batched(items) {
  const tasks = [];
  for (let from = 0; from < items.length; from += batch) tasks.push({ work, items: items.slice(from, from + batch) });
  return [].concat(...(await each(tasks, 'batch')));
}

if (mode === 'first') console.log((await pool.run(3, { name: 'square' })) === 9 ? 'first' : 'wrong');
else {
  await measure(given, {
    warm: (item) => each(new Array(4 * workers).fill(item), work),
    run: (items) => (batch === 1 ? each(items, work) : batched(items)),
  });
}
await pool.destroy();
