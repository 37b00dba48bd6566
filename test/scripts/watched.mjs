// Three kinds of work that wait, part done, for marks in `dir`, with output of the script's own between them.
import { map, remote } from 'fanray';
import { untilMarked } from '../support/marks.mjs';

const { dir } = JSON.parse(process.argv[2]);

async function known(item) {
  if (item === 0) throw new Error('no');
  if (item === 3) await untilMarked(dir, 'end');
}
async function unknown(item) {
  if (item === 1) await untilMarked(dir, 'end');
}
const task = remote(async function task() {
  await untilMarked(dir, 'task');
  console.log('from a task');
  await untilMarked(dir, 'end');
});

process.stdout.write('unfinished');
const options = { batchSize: 1, concurrency: 1, safeExceptions: true };
const work = [map(known, [0, 1, 2, 3], options), map(unknown, [0, 1].values(), options), task.remote()];
await untilMarked(dir, 'print');
console.log('from the script');
await Promise.all(work);
console.log('over');
