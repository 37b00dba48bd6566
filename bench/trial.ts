import { once } from 'node:events';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { PROJECT } from '../scripts/project.js';
import { DUMMY_AWS, environmentWith } from '../src/emulation/loopback.js';
import { startServer } from '../src/emulation/processes.js';
import { pythonTool } from '../src/emulation/python-tools.js';
import { ordersOf } from './orders.js';
import { textOf } from './text.js';

/** Without these Ray sends usage figures, and looks for a route to the internet to learn its own address. */
export const RAY_ON_LOOPBACK = { RAY_USAGE_STATS_ENABLED: '0', RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER: '0' };

export const CORES = availableParallelism();

type Peer = 'piscina' | 'ray' | 'ray-map' | 'lithops' | 'duckdb';

/** Code written by hand, which shows what the work costs with no engine. */
type Floor = 'python' | 'loop' | 'processes' | 'syncs';

export type System = 'local' | 'offline' | 'shipping' | Peer | Floor;

/** What one process is asked to do. */
export interface Trial {
  system: System;
  work: 'square' | 'wait' | 'echo' | 'spin' | 'total' | 'shout' | 'words' | 'orders';
  /**
   * `first`: stop at the first result. `stream`: read through `imap`, and report memory. `at-once` and `in-turn`: a task
   * for each item, all submitted together, or each after the result of the last. `new-actors`: an actor for each item.
   * `job`: submit the items, and read the job's results.
   */
  mode?: 'first' | 'stream' | 'at-once' | 'in-turn' | 'new-actors' | 'job';
  /** The tasks are calls to one actor. */
  isActor?: boolean;
  /** fanray takes its stderr for a terminal, and draws there. */
  isTerminal?: boolean;
  count?: number;
  /** The work is done this many times, and the mean time is given. */
  repeats?: number;
  /** Of the input, for `words` and `orders`. */
  megabytes?: number;
  format?: 'csv' | 'parquet';
  /** How long a run may take. Default: 100 s. */
  limitMs?: number;
  sleeps?: number[];
  workers?: number;
  /** A peer's batch size. */
  batch?: number;
  checkpoint?: string;
  /** fanray's options, for the rows that show what one adds. */
  options?: object;
}

export interface Measurement {
  ms: number;
  /** How much work one `spin` item was. */
  rounds?: number;
  peakBytes?: number;
  againMs?: number;
}

export interface Bench {
  /** A folder for whatever the systems store. */
  dir: string;
  offlineEnv: Record<string, string>;
}

/** Ray probes the network as it starts, so the Python peers get a network that has only loopback. */
export const ISOLATED = [
  'unshare',
  process.getuid?.() === 0 ? '-n' : '-rn',
  'sh',
  '-c',
  'ip link set lo up && exec "$@"',
  '-',
];

export function isPython(system: System): boolean {
  return ['ray', 'ray-map', 'lithops', 'duckdb', 'python'].includes(system);
}

const TRIAL_LIMIT_MS = 100_000;
const PEER_TRIES = 3;

export class TrialTooLong extends Error {}

/** Runs one trial in a process of its own. A Python peer sometimes hangs: it gets another try, and is not charged. */
export async function runTrial(trial: Trial, bench: Bench): Promise<Measurement> {
  for (let tries = 1; ; tries++) {
    const measurement = await tryTrial(trial, bench);
    if (measurement !== undefined) return measurement;
    const hung = `${trial.system} had not finished ${trial.work} after ${(trial.limitMs ?? TRIAL_LIMIT_MS) / 1000} s.`;
    if (!isPython(trial.system) || tries === PEER_TRIES) throw new TrialTooLong(hung);
    console.error(`${hung} Trying again.`);
  }
}

async function tryTrial(trial: Trial, { dir, offlineEnv }: Bench): Promise<Measurement | undefined> {
  const { system, work, megabytes, format } = trial;
  const file = join(mkdtempSync(join(dir, 't')), 'settings.json');
  const text = megabytes && (format ? await ordersOf(megabytes, format, dir) : textOf(megabytes, dir));
  writeFileSync(file, JSON.stringify({ workers: CORES, text, ...trial }));
  const script = (name: string): string => join(PROJECT, 'bench/systems', name);
  const python = isPython(system) ? await pythonTool('python', 'bench/requirements.txt') : undefined;
  const hasOwnScript = ['piscina', 'processes', 'syncs', 'shipping'].includes(system);
  const loader = system === 'shipping' ? ['--import', 'tsx'] : [];
  const [command = '', ...args] = python
    ? [...ISOLATED, python, script(text ? `${work}.py` : 'peers.py')]
    : [process.execPath, ...loader, script(`${hasOwnScript ? system : text ? work : 'fanray'}.mjs`)];
  const env = environmentWith({
    ...DUMMY_AWS,
    ...(system === 'offline' && offlineEnv),
    FANRAY_CONCURRENCY: String(CORES),
    ...(python && { PATH: `${dirname(python)}:${process.env.PATH}`, ...RAY_ON_LOOPBACK, HOME: dir }),
    FANRAY_DIR: join(dir, 'fanray'),
    TMPDIR: dir,
    // Where this is set, each process of Node first reads all the system's certificates.
    NODE_EXTRA_CA_CERTS: undefined,
  });
  const startedAt = performance.now();
  const { child, stop } = startServer(command, [...args, file], { cwd: PROJECT, env });
  let measurement: Measurement | undefined;
  let said = '';
  child.stderr?.on('data', (text) => (said += text));
  createInterface({ input: child.stdout as Readable }).on('line', (line) => {
    if (line === 'first') measurement = { ms: performance.now() - startedAt };
    else if (line.startsWith('{"ms"')) measurement = JSON.parse(line);
  });
  const [status] = await once(child, 'close', { signal: AbortSignal.timeout(trial.limitMs ?? TRIAL_LIMIT_MS) }).catch(
    () => [],
  );
  await stop();
  if (status === undefined) return undefined;
  if (status !== 0 || measurement === undefined) throw new Error(`${system} failed at ${trial.work}:\n${said}`);
  return measurement;
}
