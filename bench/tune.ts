// npm run bench:tune -- [search] [overhead] [stopping] [cartpole] [--publish]. With no name it runs all four.
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { init, shutdown } from 'fanray';
import { tune } from 'fanray/tune';
import { spirals, train } from '../examples/models/spirals.js';
import { space } from '../examples/parameter-search/space.js';
import { PROJECT } from '../scripts/project.js';
import { DUMMY_AWS, environmentWith } from '../src/emulation/loopback.js';
import { pythonTool } from '../src/emulation/python-tools.js';
import { median } from './measure.js';
import { publish } from './publish.js';
import { searchInProcess, type TestFunction } from './search-loop.js';
import { markdownTable } from './table.js';
import { CORES, ISOLATED, RAY_ON_LOOPBACK } from './trial.js';

const dir = mkdtempSync(join(tmpdir(), 'tune'));
const seedsUpTo = (count: number): number[] => Array.from({ length: count }, (_, at) => at + 1);
const figure = (value: number): string => String(Number(value.toPrecision(3)));

async function run(command: string, ...args: string[]): Promise<string> {
  const own = { HOME: dir, TMPDIR: dir, FANRAY_DIR: mkdtempSync(join(dir, 'f')), NODE_EXTRA_CA_CERTS: undefined };
  const env = environmentWith({ ...DUMMY_AWS, ...RAY_ON_LOOPBACK, ...own });
  return (await promisify(execFile)(command, args, { cwd: PROJECT, env, timeout: 900_000, maxBuffer: 2 ** 26 })).stdout;
}

const resultOf = <T>(printed: string): T => JSON.parse(/^result (.*)/m.exec(printed)?.[1] as string);

async function askPeer<T>(request: object): Promise<T> {
  const [command = '', ...args] = [...ISOLATED, await pythonTool('python', 'bench/requirements.txt')];
  return resultOf(await run(command, ...args, 'bench/systems/tune.py', JSON.stringify(request)));
}

async function search(): Promise<string> {
  const [trials, seeds] = [100, seedsUpTo(20)];
  const { FUNCTIONS } = await import(pathToFileURL(join(PROJECT, 'bench/systems/test-functions.mjs')).href);
  const [lines, logs]: [string[][], number[]] = [[], []];
  for (const [name, one] of Object.entries<TestFunction>(FUNCTIONS)) {
    const found = await askPeer<{ score: number; xs: unknown[] }[]>({
      peer: 'optuna',
      name,
      parameters: one.parameters,
      trials,
      seeds,
    });
    if (found.some(({ score, xs }) => Math.abs(one.regret(xs) - score) > 1e-6))
      throw new Error(`${name} is not the same function in Python.`);
    const [tpe = 0, random = 0] = (['tpe', 'random'] as const).map((how) =>
      median(seeds.map((seed) => searchInProcess(one, how, trials, seed))),
    );
    const optuna = median(found.map(({ score }) => score));
    lines.push([name, ...[tpe, optuna, random].map(figure), `${Number((tpe / optuna).toPrecision(2))}×`]);
    logs.push(Math.log(tpe / optuna));
  }
  const mean = Math.exp(logs.reduce((sum, log) => sum + log) / logs.length);
  lines.push(['Geometric mean', '', '', '', `${mean.toFixed(2)}×`]);
  return markdownTable(['Median regret', 'fanray', 'Optuna', 'Random search', 'fanray over Optuna'], lines);
}

async function overhead(): Promise<string> {
  const [trials, own, ray] = [200, [] as number[], [] as number[]];
  for (let round = 0; round < 3; round++) {
    const printed = await run(
      process.execPath,
      'bench/systems/tune.mjs',
      JSON.stringify({ trials, concurrency: CORES }),
    );
    own.push(resultOf<{ ms: number }>(printed).ms);
    ray.push(
      (await askPeer<{ ms: number }>({ peer: 'ray-tune', trials, workers: CORES, folder: mkdtempSync(join(dir, 'r')) }))
        .ms,
    );
  }
  const seconds = [own, ray].map((times) => `${figure(median(times) / 1000)} s`);
  return markdownTable(
    ['', 'fanray', 'Ray Tune', 'Time over Ray Tune'],
    [[`${trials} short trials`, ...seconds, `${figure(median(own) / median(ray))}×`]],
  );
}

async function stopping(): Promise<string> {
  await init({ dir: join(dir, 'stopping'), progress: false });
  const lines: string[][] = [];
  const studies = [
    { search: 'random', earlyStopping: false },
    { search: 'random', earlyStopping: true },
    { search: 'tpe', earlyStopping: false },
    { search: 'tpe', earlyStopping: true },
  ] as const;
  for (const options of studies) {
    const [scores, fresh, steps]: [number[], number[], number[]] = [[], [], []];
    for (const seed of seedsUpTo(15)) {
      const { best, trials } = await tune(train, space, { ...options, trials: 60, seed });
      scores.push(best.score);
      fresh.push([...train(best.config, spirals(5000, 'test'))].at(-1) as number);
      steps.push(trials.reduce((sum, trial) => sum + trial.steps, 0));
    }
    const range = (values: number[]): string =>
      `${figure(median(values))} (${figure(Math.min(...values))} to ${figure(Math.max(...values))})`;
    lines.push([`\`'${options.search}'\``, `\`${options.earlyStopping}\``, range(scores), range(fresh), range(steps)]);
  }
  await shutdown();
  return markdownTable(
    ['`search`', '`earlyStopping`', 'Least validation loss', 'Its loss on 5,000 fresh samples', 'Epochs'],
    lines,
  );
}

async function cartpole(): Promise<string> {
  const lines: string[][] = [];
  for (const seed of seedsUpTo(5).map(String)) {
    const startedAt = performance.now();
    const printed = await run(
      process.execPath,
      '--import',
      'tsx',
      'examples/cartpole/main.ts',
      'train',
      join(dir, `${seed}.json`),
      seed,
    );
    const [, iterations = '', meanReturn = ''] = /Iteration (\d+):.*\n.*episodes: (.*)/.exec(printed) ?? [];
    lines.push([seed, meanReturn, iterations, `${Math.round((performance.now() - startedAt) / 1000)} s`]);
  }
  return markdownTable(['Seed', 'Mean return over 100 fresh episodes', 'Iterations', 'Time'], lines);
}

const TABLES = { search, overhead, stopping, cartpole };
const chosen = Object.entries(TABLES).filter(([name]) => process.argv.includes(name));
try {
  for (const [name, measure] of chosen.length > 0 ? chosen : Object.entries(TABLES)) {
    const table = await measure();
    console.log(table);
    if (process.argv.includes('--publish')) publish(`tune-${name}`, table);
  }
} finally {
  rmSync(dir, { recursive: true });
}
