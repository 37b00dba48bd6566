import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freshDir, writeFiles } from '../support/folders.js';
import { installedProject } from '../support/installed.js';
import { output, start } from '../support/programs.js';
import { openFolder } from '../support/stored.js';

const FILES = {
  'main.mjs': `import { imap } from 'fanray';
import { offset } from './lib/offset.mjs';
const K = 2;
const unrelated = 'a';
function helper(x) { return x * K; }
const results = imap((x) => helper(x) + offset + import.meta.url.length * 0, [1, 2], { checkpoint: 'job' });
for await (const _ of results);
console.log(String(results.stats.replayed));
`,
  'lib/offset.mjs': 'export const offset = 1;\n',
};

function edited(file: keyof typeof FILES, from: string, to: string): Record<string, string> {
  return { ...FILES, [file]: FILES[file].replaceAll(from, to) };
}

test('a checkpoint knows its code by what it does, and not by where it is or how it is laid out', async () => {
  const env = { FANRAY_DIR: freshDir() };
  const run = (cwd: string, script = 'main.mjs') => start(process.execPath, [script], { cwd, env }).ended;
  expect((await run(installedProject(FILES))).stdout).toBe('0\n');
  const stored = await openFolder(env.FANRAY_DIR);
  const code = await stored.list('code/');

  const copy = installedProject(FILES);
  expect((await run('/', join(copy, 'main.mjs'))).stdout).toBe('2\n');
  for (const same of [
    edited('main.mjs', "'a'", "'b'"),
    edited('main.mjs', '(x) { return x * K; }', '(y) {\n  // Doubles.\n  return (y * K)\n}'),
    edited('lib/offset.mjs', '\n', '\r\n'),
  ]) {
    expect((await run(writeFiles(copy, same))).stdout).toBe('2\n');
  }
  for (const changed of [
    edited('main.mjs', 'K = 2', 'K = 3'),
    edited('main.mjs', 'x * K', 'x + K'),
    edited('lib/offset.mjs', '1', '2'),
  ]) {
    expect((await run(writeFiles(copy, changed))).stderr).toContain('was made by other code');
  }
  // A copy that has work to do finds its code already stored.
  expect((await run(writeFiles(copy, edited('main.mjs', '[1, 2]', '[1, 3]')))).stdout).toBe('1\n');
  expect(await stored.list('code/')).toEqual(code);
  await stored.close();
});

test('a loop with a new constant each time stores its code once, and opens no inspector port', async () => {
  const cwd = installedProject({
    'main.mjs': `import { url } from 'node:inspector';
      import { sep } from 'node:path';
      import { map } from 'fanray';
      for (const k of [1, 2, 3]) console.log(String(await map((x) => x * k + sep, [1, 2], { batchSize: 1 })), String(url()));`,
  });
  const env = { FANRAY_DIR: freshDir() };
  expect(await output(process.execPath, ['main.mjs'], { cwd, env })).toBe(
    '1/,2/ undefined\n2/,4/ undefined\n3/,6/ undefined\n',
  );
  const stored = await openFolder(env.FANRAY_DIR);
  expect(await stored.list('code/')).toHaveLength(1);
  await stored.close();
});

test('shipping works while a debugger is attached, and leaves it working', async () => {
  const cwd = installedProject({
    'main.mjs': `import { Session } from 'node:inspector';
      import { map } from 'fanray';
      const session = new Session();
      session.connect();
      session.on('Debugger.paused', () => { console.log('paused'); session.post('Debugger.resume'); });
      session.post('Debugger.enable');
      const k = 2;
      console.log(String(await map((x) => x * k, [21])));
      debugger;`,
  });
  expect(await output(process.execPath, ['--inspect=127.0.0.1:0', 'main.mjs'], { cwd })).toBe('42\npaused\n');
});

test("a module that imports the running script is refused, so that the script's top level never runs again", async () => {
  const cwd = installedProject({
    'main.mjs':
      "import { map } from 'fanray';\nimport { work } from './work.mjs';\nexport const K = 1;\nawait map(work, [1]);",
    'work.mjs': "import { K } from './main.mjs';\nexport const work = (x) => x * K;",
  });
  expect((await start(process.execPath, ['main.mjs'], { cwd }).ended).stderr).toMatch(
    /ShippingError: work\(\) needs a module that imports .*main\.mjs, the running script/,
  );
});
