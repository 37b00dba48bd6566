import { FUNCTIONS } from './workloads.mjs';

export { echo, shout, spin, square, total, wait } from './workloads.mjs';

export async function batch({ work, items }) {
  if (work !== 'wait') return items.map(FUNCTIONS[work]);
  const results = [];
  for (const item of items) results.push(await FUNCTIONS[work](item));
  return results;
}
