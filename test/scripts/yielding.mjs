// Reads 3,000 texts of 4 KB from a generator, and gives the heap's size near the start and at the end.
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { remote } from 'fanray';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');
const endless = remote(async function* () {
  for (;;) yield await sleep(1, 'x'.repeat(4000));
});

const heaps = [];
let count = 0;
for await (const _ of endless.remote()) {
  if (++count !== 1000 && count !== 3000) continue;
  collect();
  if (heaps.push(process.memoryUsage().heapUsed) === 2) break;
}
console.log(JSON.stringify({ before: heaps[0], after: heaps[1] }));
