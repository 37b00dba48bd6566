import { randomUUID } from 'node:crypto';
import { actor, get, imap, init, map, range, remote, submit } from 'fanray';
import { peakBytes } from './memory.mjs';
import { FUNCTIONS, measure, settings } from './workloads.mjs';

const given = settings();
const { work, workers, mode, isActor, checkpoint, options } = given;
if (given.isTerminal) [process.stderr.isTTY, process.env.TERM] = [true, 'xterm'];

/** Each call changes its state, so that each has something to save. */
class Squarer {
  calls = 0;

  square(x) {
    this.calls++;
    return x * x;
  }
}

async function asJob(items) {
  const results = [];
  for await (const result of (await submit(FUNCTIONS[work], items, { name: checkpoint })).results())
    results.push(result);
  return results;
}

if (mode === 'first') {
  for await (const first of imap((x) => x * x, range(3, 1000), { limit: 1 }))
    console.log(first === 9 ? 'first' : 'wrong');
} else if (mode === 'stream') {
  const startedAt = performance.now();
  let x = 0;
  for await (const square of imap((x) => x * x, range(given.count), { checkpoint }))
    if (square !== x * x++) throw new Error('A result is wrong.');
  if (x !== given.count) throw new Error('Results are missing.');
  console.log(JSON.stringify({ ms: performance.now() - startedAt, peakBytes: peakBytes() }));
} else if (mode === 'new-actors') {
  await measure(given, {
    warm: (item) => remote(FUNCTIONS[work]).remote(item),
    run: (items) => get(items.map((item) => actor(Squarer).remote().square.remote(item))),
  });
} else if (mode === 'at-once' || mode === 'in-turn') {
  const task = isActor ? actor(Squarer, options).remote().square : remote(FUNCTIONS[work]);
  const atOnce = (items) => get(items.map((item) => task.remote(item)));
  const inTurn = async (items) => {
    const results = [];
    for (const item of items) results.push(await task.remote(item));
    return results;
  };
  await measure(given, {
    warm: (item) => atOnce(new Array(4 * workers).fill(item)),
    run: mode === 'at-once' ? atOnce : inTurn,
  });
} else {
  await init({ concurrency: workers });
  await measure(given, {
    // A map with a checkpoint has workers of its own.
    warm: (item) =>
      map(FUNCTIONS[work], new Array(4 * workers).fill(item), { batchSize: 1, checkpoint: checkpoint && randomUUID() }),
    run: (items) => (mode === 'job' ? asJob(items) : map(FUNCTIONS[work], items, { checkpoint, ...options })),
  });
}
