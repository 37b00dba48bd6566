// Makes small calls of every kind, each with a new capture, and prints the sizes of its heap and its folder at `looks`.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, imap, kill, map, Pool, put, remote, stream } from 'fanray';

const { looks } = JSON.parse(process.argv[2]);
const dir = process.env.FANRAY_DIR ?? '.fanray';

class Echo {
  echo(value) {
    return value;
  }
}

const [pool, echo] = [new Pool(), actor(Echo).remote()];

const OFTEN = [
  async (n) => (await map((x) => x + n, [0]))[0],
  (n) => remote(() => n).remote(),
  (n) => remote((x) => x + n).remote(put(0)),
  (n) => pool.apply(() => n),
  (n) => echo.echo.remote(n),
  (n) => remote(() => remote(() => n).remote()).remote(),
  async (n) => {
    const table = Buffer.alloc(20_000, String(n));
    for await (const length of imap((x) => table.length + x, [n])) return length - table.length;
  },
];

const SELDOM = [
  async (n) =>
    (
      await stream
        .of(0)
        .map((x) => x + n)
        .toArray()
    )[0],
  async (n) => {
    const own = actor(
      class {
        read() {
          return n;
        }
      },
    ).remote();
    const value = await own.read.remote();
    await kill(own);
    return value;
  },
];

async function measure() {
  // Idle task queues are kept for two seconds.
  await sleep(2500);
  globalThis.gc();
  const files = readdirSync(dir, { recursive: true }).map((path) =>
    statSync(join(dir, path), { throwIfNoEntry: false }),
  );
  const folder = files.reduce((sum, file) => sum + (file?.isFile() ? file.size : 0), 0);
  return { heap: process.memoryUsage().heapUsed, folder };
}

const sizes = [];
for (let n = 1; n <= looks.at(-1); n++) {
  const call = n % 100 === 0 ? SELDOM[(n / 100) % SELDOM.length] : OFTEN[n % OFTEN.length];
  if ((await call(n)) !== n) throw new Error(`Call ${n} gave a wrong result.`);
  if (looks.includes(n)) sizes.push(await measure());
}
console.log(JSON.stringify(sizes));
