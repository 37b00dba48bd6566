// Compares `map` with the plain loop on random scripts. SCRIPTS=5000 runs that many, FIRST_SEED starts elsewhere,
// and VERDICTS names a file for the outcome of each.
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { writeFiles } from '../support/folders.js';
import { installedProject } from '../support/installed.js';
import { output } from '../support/programs.js';
import { generateScript } from '../support/script-generator.js';

const COUNT = Number(process.env.SCRIPTS ?? 100);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 0);
const PER_PROCESS = 50;

const LOOP = `exports.map = async (fn, items) => {
  const results = [];
  for (const [index, item] of items.entries()) results.push(await fn(item, index));
  return results;
};`;

/** Loads each script as a module. Strict mode turns each warning into that script's error. */
const DRIVER = `
  import { init } from 'fanray';
  await init({ strict: true, concurrency: 2, logs: false });
  const outcomes = [];
  for (const path of process.argv.slice(2)) {
    const ran = new Promise((resolve) => { globalThis.run = resolve; });
    ran.catch(() => {});
    await import(path);
    outcomes.push(await ran.then((value) => ({ value }), ({ name, code, message }) => ({ name, code, message })));
  }
  console.log(JSON.stringify(outcomes));`;

let project: string;
beforeAll(() => {
  project = installedProject({ 'driver.mjs': DRIVER, 'loop.cjs': LOOP });
});

const firsts = Array.from({ length: Math.ceil(COUNT / PER_PROCESS) }, (_, at) => FIRST_SEED + at * PER_PROCESS);

test.each(firsts)('each script from seed %i on gives what its loop gives, or is told why not', async (first) => {
  const scripts = Array.from({ length: PER_PROCESS }, (_, at) => ({ seed: first + at, ...generateScript(first + at) }));
  const paths = scripts.flatMap(({ seed, files, main }) =>
    Object.entries({ loop: '../loop.cjs', map: 'fanray' }).map(([kind, from]) => {
      const texts = Object.entries(files).map(([path, text]) => [path, text.replace('MAP', from)]);
      return join(writeFiles(join(project, `${kind}-${seed}`), Object.fromEntries(texts)), main);
    }),
  );
  const env = { FANRAY_DIR: join(project, `.fanray-${first}`) };
  const outcomes = JSON.parse(await output(process.execPath, ['driver.mjs', ...paths], { cwd: project, env }));
  const verdicts = scripts.map(({ seed, files, isPure }, at) => {
    const [loop, mapped] = outcomes.slice(2 * at);
    const isTold = mapped.name === 'ShippingError' || mapped.code?.startsWith('FANRAY_');
    const verdict =
      loop.value === undefined ? 'broken' : isTold ? 'told' : `${loop.value}` === `${mapped.value}` ? 'equal' : 'wrong';
    return { seed, verdict, isPure, loop, mapped, files };
  });
  if (process.env.VERDICTS)
    appendFileSync(process.env.VERDICTS, verdicts.map((one) => `${JSON.stringify(one)}\n`).join(''));
  expect(verdicts.filter(({ verdict }) => verdict === 'wrong' || verdict === 'broken')).toEqual([]);
  // Telling is always safe, so a test that allowed only that would pass with a library that ran nothing.
  const pure = verdicts.filter(({ isPure }) => isPure);
  expect(pure.filter(({ verdict }) => verdict === 'equal').length).toBeGreaterThan(0.7 * pure.length);
});
