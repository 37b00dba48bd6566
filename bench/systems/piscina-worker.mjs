import { FUNCTIONS } from './workloads.mjs';

export { echo, spin, square, wait } from './workloads.mjs';

export async function batch({ work, items }) {
  if (work !== 'wait') return items.map(FUNCTIONS[work]);
  const results = [];
  for (const item of items) results.push(await FUNCTIONS[work](item));
  return results;
}
