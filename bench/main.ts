// npm run bench -- [row…] [--no-python] [--publish]
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir, totalmem } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { PROJECT } from '../scripts/project.js';
import { DUMMY_AWS } from '../src/emulation/loopback.js';
import { startOfflineStack } from '../src/emulation/offline-stack.js';
import { runStep } from '../src/emulation/processes.js';
import { startProxiedStack } from '../test/support/proxied-stack.js';
import { CHARTED, drawChart } from './chart.js';
import { measureRow } from './measure.js';
import { mergeTables, publish } from './publish.js';
import { type Report, rowTable, verdictTable } from './report.js';
import { ROWS } from './rows.js';
import { judge, type MeasuredRow } from './targets.js';
import { CORES, ISOLATED, isPython, runTrial } from './trial.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { 'no-python': { type: 'boolean' }, publish: { type: 'boolean' } },
});
const withPython = !values['no-python'];
const ids = ROWS.map(({ id }) => id);
if (positionals.some((id) => !ids.includes(id))) fail(`The rows are: ${ids.join(', ')}.`);
if (values.publish && !withPython) fail('A row can be published only with all its peers.');
if (withPython && spawnSync(ISOLATED[0] as string, [...ISOLATED.slice(1), 'true']).status !== 0) {
  fail(
    'The Python peers need Linux, with `unshare` and `ip`, to keep them on loopback. Pass --no-python to go without.',
  );
}

function fail(message: string): never {
  console.error(message);
  process.exit(2);
}

/** Counted in a run of its own, as the proxy that counts would slow a timed one. */
async function countRequests(dir: string): Promise<number> {
  let requests = 0;
  const stack = await startProxiedStack({}, ({ nth }) => void (nth === 0 && requests++));
  await runTrial(
    { system: 'offline', work: 'square', mode: 'stream', count: 1_000_000 },
    { dir, offlineEnv: stack.env },
  ).finally(stack.stop);
  return requests;
}

function describeSetting(): string {
  const read = (path: string): string => readFileSync(join(PROJECT, path), 'utf8');
  const peers = read('bench/requirements.txt').match(/^(ray|ray-map|lithops|duckdb)==.*/gm) ?? [];
  const python = withPython ? [spawnSync('python3', ['--version'], { encoding: 'utf8' }).stdout.trim(), ...peers] : [];
  const versions = [
    `Node ${process.version}`,
    `Piscina ${JSON.parse(read('node_modules/piscina/package.json')).version}`,
    ...python,
  ];
  const machine = `${CORES} cores of ${cpus()[0]?.model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB, ${process.platform}`;
  return `Measured on ${new Date().toISOString().slice(0, 10)}: ${machine}. ${versions.join(', ').replaceAll('==', ' ')}.`;
}

Object.assign(process.env, DUMMY_AWS);
await runStep(process.execPath, ['--import', 'tsx', 'scripts/build.ts'], { cwd: PROJECT });
// Ray's sockets live here, and a socket's path must be short.
const dir = mkdtempSync(join(process.platform === 'linux' ? '/tmp' : tmpdir(), 'fb'));
const rows: MeasuredRow[] = [];
try {
  for (const row of ROWS.filter(({ id }) => positionals.length === 0 || positionals.includes(id))) {
    const stack = await startOfflineStack({ dir: PROJECT });
    const entries = row.entries.filter(({ system }) => withPython || !isPython(system));
    const results = await measureRow(row, entries, { dir, offlineEnv: stack.env }).finally(stack.stop);
    rows.push({ id: row.id, title: row.title, idealMs: row.idealMs, results });
    const table = rowTable(rows.at(-1) as MeasuredRow);
    console.log(`${table}\n`);
    if (values.publish) publish(row.id, table);
  }
  const requests = rows.some(({ id }) => id === 'trivial') ? await countRequests(dir) : undefined;
  const report: Report = { setting: describeSetting(), rows, verdicts: judge(rows, requests) };
  console.log(`${verdictTable(report.verdicts)}\n\n${report.setting}\nEvery run is in .cache/bench.json.`);
  mkdirSync(join(PROJECT, '.cache'), { recursive: true });
  writeFileSync(join(PROJECT, '.cache/bench.json'), JSON.stringify(report, null, 2));
  if (values.publish) {
    publish('setting', report.setting);
    publish('targets', (before) => mergeTables(before, verdictTable(report.verdicts)));
    if (CHARTED.every((id) => rows.some((row) => row.id === id)))
      writeFileSync(join(PROJECT, 'docs/performance.svg'), drawChart(rows));
  }
} finally {
  rmSync(dir, { recursive: true, force: true });
}
