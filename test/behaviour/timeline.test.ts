import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { type Ended, output, scriptResult, start } from '../support/programs.js';

const fanray = (...args: string[]): Promise<Ended> => start(process.execPath, ['dist/cli.cjs', ...args]).ended;

interface TraceEvent {
  ph: string;
  name: string;
  cat: string;
  ts: number;
  dur: number;
  args: { items: number; first: number; attempt?: number; error?: string };
}

test('a run is listed, and its trace has every attempt and nothing whose events were off', async () => {
  const id = await scriptResult<string>('eventful', { name: 'work' });
  const runs = JSON.parse((await fanray('ls', 'runs', '--json')).stdout);
  const run = runs.find((one: { id: string }) => one.id === id);
  expect(run).toMatchObject({ script: 'eventful.mjs', batches: 11, failed: 3 });
  expect(run.costUsd > 0).toBe(inject('backend') === 'stack');

  const path = join(freshDir(), 'trace.json');
  expect((await fanray('timeline', id.slice(0, -4), '--out', path)).status).toBe(0);
  const spans = (JSON.parse(readFileSync(path, 'utf8')).traceEvents as TraceEvent[]).filter(({ ph }) => ph === 'X');
  const said = (cat: string, of: (span: TraceEvent) => string): string[] =>
    spans
      .filter((span) => span.cat === cat)
      .map(of)
      .sort();
  expect(said('map', ({ args }) => `${args.first} ${args.attempt ?? 1} ${args.error ?? 'ok'}`)).toEqual([
    '0 1 ok',
    '1 1 ok',
    '2 1 work',
    '2 2 ok',
    '3 1 work',
    '3 2 work',
    '4 1 ok',
    '5 1 ok',
  ]);
  expect(
    ['task', 'stream', 'actor', 'call'].map((cat) => said(cat, ({ name, args }) => `${name} ${args.items}`)),
  ).toEqual([['recorded() 1'], ["stream's map 1"], ['actor Keeper 0'], ['Keeper.shown() 1']]);
  expect(said('cold', ({ name }) => name).length).toBeGreaterThan(0);
  expect(spans.filter(({ ts, dur }) => ts < 0 || ts + dur > 1000 * run.elapsedMs)).toEqual([]);
});

test.runIf(inject('backend') === 'local')(
  'without a run it takes the latest, also of a script that exits at once',
  async () => {
    const run = (source: string): Promise<string> =>
      output(process.execPath, ['-e', `const f = require('fanray'); (async () => { ${source} })()`]);
    const task = `await f.remote(f.fromModule('./test/support/marks.mjs', 'marks')).remote('.')`;
    const id = await run(`${task}; process.stdout.write(f.runStats().id); process.exit()`);
    await run(`await f.init({ events: false }); ${task}`);
    const path = join(freshDir(), 'latest.html');
    await fanray('timeline', '--out', path);
    expect(readFileSync(path, 'utf8')).toContain(`"id":"${id}"`);
    expect(await fanray('timeline', 'absent')).toMatchObject({ status: 1, stderr: expect.stringContaining('ls runs') });
    expect(await fanray('timeline', '--format', 'pdf')).toMatchObject({ status: 2 });
  },
);

test.runIf(inject('backend') === 'local')(
  'a run in which no batch has ended is stored too, and its timeline says why it is empty',
  async () => {
    const gapsOf = async (source: string): Promise<string> => {
      const whole = `const f = require('fanray'); console.log(f.runStats().id); (async () => { ${source} })()`;
      const id = (await output(process.execPath, ['-e', whole])).trim();
      const { stdout, stderr } = await fanray('timeline', id, '--out', join(freshDir(), 'run.html'));
      expect(stdout).toContain(id);
      return stderr;
    };
    const wait = '(ms) => new Promise((resolve) => setTimeout(resolve, ms))';
    expect(await gapsOf(`await f.map(${wait}, [])`)).toContain('sent no batch');
    const exit = `f.map(${wait}, [60_000], { onProgress: ({ invocations }) => invocations > 0 && process.exit() })`;
    expect(await gapsOf(exit)).toContain('1 of its batches or actors had not ended');
  },
);

test('--dir means this machine whatever FANRAY_STACK says, and a folder that is not there is not made', async () => {
  const dir = freshDir();
  const absent = join(dir, 'absent');
  expect((await fanray('ls', 'runs', '--dir', dir)).stdout).toBe(`There are no runs in ${JSON.stringify(dir)}.\n`);
  expect(await fanray('ls', 'runs', '--dir', absent)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(absent),
  });
  expect(existsSync(absent)).toBe(false);
});
