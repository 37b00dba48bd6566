// npm run bench:limits -- [--publish]. A server on loopback judges limits by what arrives, on both backends.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PROJECT } from '../scripts/project.js';
import { DUMMY_AWS, environmentWith } from '../src/emulation/loopback.js';
import { startOfflineStack } from '../src/emulation/offline-stack.js';
import { runStep } from '../src/emulation/processes.js';
import { type Call, judge } from '../test/support/limit-judge.js';
import { startStrictServer } from '../test/support/strict-server.js';
import { forecastTable } from './forecasts.js';
import { publish } from './publish.js';
import { markdownTable } from './table.js';

/** A rate is counted in windows that are this much shorter than its period. */
const JITTER_MS = 100;

const PAUSE_MS = 1000;

/** Each case has one limit that decides, and runs for about a minute. `key` and `weight` name fields of the items. */
const CASES = [
  {
    name: '5 a second for each of 20 hosts',
    count: 6000,
    delayMs: 50,
    limits: [{ key: 'host', concurrency: 2, perSecond: 5 }],
  },
  { name: '2 at once for each of 20 hosts', count: 8000, delayMs: 300, limits: [{ key: 'host', concurrency: 2 }] },
  {
    name: '300 tokens a second over all hosts',
    count: 4500,
    delayMs: 50,
    limits: [
      { key: 'host', concurrency: 2, perSecond: 10 },
      { weight: 'weight', perSecond: 300 },
    ],
  },
];

const percent = (share: number): string => `${Math.round(100 * share)}%`;

async function measure(
  { count, delayMs, limits }: (typeof CASES)[number],
  env: Record<string, string>,
): Promise<string[]> {
  const { url, calls, stop } = await startStrictServer(() =>
    calls.length % 1000 === 700 ? { status: 429, headers: { 'Retry-After': String(PAUSE_MS / 1000) } } : { delayMs },
  );
  const dir = mkdtempSync(join(tmpdir(), 'limits'));
  const args = [join(PROJECT, 'bench/systems/limits.mjs'), JSON.stringify({ url, count, limits, dir })];
  await runStep(process.execPath, args, {
    env: environmentWith({ ...DUMMY_AWS, ...env, FANRAY_DIR: join(dir, 'fanray') }),
  }).finally(stop);
  rmSync(dir, { recursive: true });
  const field = (name: string | undefined) => name && ((call: Call) => Reflect.get(call, name));
  const rules = limits.map((limit) => ({
    ...limit,
    key: field(Reflect.get(limit, 'key')) || undefined,
    weight: field(Reflect.get(limit, 'weight')) || undefined,
  }));
  const verdicts = judge(calls, rules, (periodMs) => periodMs - JITTER_MS);
  const lateMs = calls
    .filter(({ status }) => status === 429)
    .flatMap(({ host, endMs }) => calls.filter((call) => call.host === host).map(({ startMs }) => startMs - endMs))
    .filter((ms) => ms < PAUSE_MS);
  return [
    percent(Math.max(...verdicts.map(({ peak }) => peak))),
    percent(Math.max(...verdicts.map(({ use }) => use))),
    `${Math.round(Math.max(0, ...lateMs))} ms`,
  ];
}

Object.assign(process.env, DUMMY_AWS);
const stack = await startOfflineStack({ dir: PROJECT });
const lines: string[][] = [];
try {
  for (const one of CASES)
    for (const [backend, env] of Object.entries({ local: {}, 'offline stack': stack.env }))
      lines.push([one.name, backend, ...(await measure(one, env))]);
} finally {
  await stack.stop();
}
const tables = {
  limits: markdownTable(['Limit', 'Backend', 'Most of any limit in use', 'Mean use', 'Last call after a 429'], lines),
  forecasts: await forecastTable(),
};
for (const [id, table] of Object.entries(tables)) {
  console.log(table);
  if (process.argv.includes('--publish')) publish(id, table);
}
