// Says how the heap and the open handles grow over many maps, each with a constant of its own. Needs --expose-gc.
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapCodeStatistics } from 'node:v8';
import { map } from 'fanray';

const { count } = JSON.parse(process.argv[2]);

async function after(maps) {
  for (let nth = 0; nth < maps; nth++) {
    const [sum] = await map((x) => x + nth, [1]);
    if (sum !== nth + 1) throw new Error(`map ${nth} gave ${sum}`);
  }
  globalThis.gc();
  // A blob may still be being deleted. A handle that has leaked is there at every look.
  let handles = Number.POSITIVE_INFINITY;
  for (let look = 0; look < 20; look++, await sleep(20))
    handles = Math.min(handles, process.getActiveResourcesInfo().length);
  // Buffers are freed some time after a collection, and how much code V8 has compiled by now is a matter of chance.
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return { bytes: heapUsed + external - getHeapCodeStatistics().code_and_metadata_size, handles };
}

console.log(JSON.stringify([await after(300), await after(count)]));
