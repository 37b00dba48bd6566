// Fetches pages of 20 hosts under limits. One worker is killed halfway.
import { existsSync, writeFileSync } from 'node:fs';
import { map } from 'fanray';

const { url, count, limits, dir } = JSON.parse(process.argv[2]);

async function fetchPage({ id, host, weight }) {
  const response = await fetch(`${url}/${host}/${id}?weight=${weight}`);
  await response.text();
  if (!response.ok) throw Object.assign(new Error(`Status ${response.status}`), { response });
  if (id === count / 2 && !existsSync(`${dir}/killed`)) {
    writeFileSync(`${dir}/killed`, '');
    process.kill(process.pid, 'SIGKILL');
  }
  return id;
}

const field = (name) => name && ((page) => page[name]);
const pages = Array.from({ length: count }, (_, id) => ({ id, host: `host${id % 20}`, weight: 1 + (id % 7) }));
const options = {
  limits: limits.map((limit) => ({ ...limit, key: field(limit.key), weight: field(limit.weight) })),
  itemConcurrency: 50,
  concurrency: 4,
};
if ((await map(fetchPage, pages, options)).some((id, at) => id !== at)) throw new Error('A result is wrong.');
