// Says how the heap and the open handles grow over many maps, each with a constant of its own. Needs --expose-gc.
import { map } from 'fanray';

const { count } = JSON.parse(process.argv[2]);

async function after(maps) {
  for (let nth = 0; nth < maps; nth++) {
    const [sum] = await map((x) => x + nth, [1]);
    if (sum !== nth + 1) throw new Error(`map ${nth} gave ${sum}`);
  }
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return { bytes: heapUsed + external, handles: process.getActiveResourcesInfo().length };
}

console.log(JSON.stringify([await after(300), await after(count)]));
