// Submits a job, says so, and then stays alive until it is killed. Each item marks that it has run.
import { setTimeout as sleep } from 'node:timers/promises';
import { range, submit } from 'fanray';
import { mark } from '../support/marks.mjs';

const { dir, name, count, ms } = JSON.parse(process.argv[2]);

async function square(x) {
  mark(dir, x);
  return sleep(ms, x * x);
}

await submit(square, range(count), { name, concurrency: 2 });
console.log('submitted');
await sleep(600_000);
