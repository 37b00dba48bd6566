import { Random } from '../test/simulation/random.js';
import { CORES, type System, type Trial } from './trial.js';

/** One system's way of doing a row. */
export interface Entry extends Partial<Trial> {
  name: string;
  system: System;
  /** The batch sizes to try. The best is measured. */
  batches?: number[];
  /** `replay`: measured on the checkpoint that an earlier process made. */
  stored?: 'fresh' | 'replay';
}

export interface Row {
  id: string;
  title: string;
  trial: Omit<Trial, 'system'>;
  entries: Entry[];
  /** The time of a perfect schedule, where that can be worked out. */
  idealMs?: number;
  /** Where five runs of each entry are too few to show a small difference. */
  runs?: number;
}

const MILLION = 1_000_000;
const SLEEPERS = 8;

const local: Entry = { name: 'fanray, local', system: 'local' };
const offline: Entry = { name: 'fanray, offline stack', system: 'offline' };
const rayMap = (...batches: number[]): Entry => ({ name: 'ray-map', system: 'ray-map', batches });
const ray: Entry = { name: 'Ray', system: 'ray' };
const lithops = (...batches: number[]): Entry => ({ name: 'Lithops', system: 'lithops', batches });
const piscina = (...batches: number[]): Entry => ({ name: 'Piscina, batched by hand', system: 'piscina', batches });
const processes = (...batches: number[]): Entry => ({ name: 'Bare processes', system: 'processes', batches });
const withThreads = (...batches: number[]): Entry => ({
  ...processes(...batches),
  name: 'The same, each starting a thread',
  options: { startsThread: true },
});
const named: Entry = {
  ...local,
  name: 'fanray, local, a named actor',
  options: { name: 'squarer', getIfExists: true },
};
const perItem: Entry = { name: 'Piscina, a task per item', system: 'piscina', batches: [1] };

/** Each item goes to the first worker that is free, at no cost. */
function perfectMs(sleeps: readonly number[]): number {
  const free = new Array<number>(SLEEPERS).fill(0);
  for (const ms of sleeps) free[free.indexOf(Math.min(...free))] = Math.min(...free) + ms;
  return Math.max(...free);
}

function sleepRow(id: string, title: string, sleeps: number[]): Row {
  const without = (what: string, options: object): Entry => ({
    ...local,
    name: `fanray, local, without ${what}`,
    options,
  });
  const entries = [
    local,
    without('tail batching', { adaptiveTailBatching: false }),
    without('hand-back', { handBack: false }),
    without('either', { adaptiveTailBatching: false, handBack: false }),
    offline,
    perItem,
    // ray-map runs a batch's items on up to 32 threads, so only batches of one keep it to eight workers.
    rayMap(1),
    // Lithops starts a process for each chunk, so smaller ones take minutes.
    lithops(25, 75, 190),
  ];
  return { id, title, trial: { work: 'wait', sleeps, workers: SLEEPERS }, entries, idealMs: perfectMs(sleeps) };
}

const random = new Random(1);
const heavyTail = Array.from({ length: 1500 }, () => Math.min(2000, Math.round(10 / random.next() ** (1 / 1.3))));
const fastThenSlow = [...new Array(1000).fill(10), ...new Array(80).fill(400)];

const stored = (how: Entry['stored']): Entry[] =>
  [local, offline, rayMap(1000, 10_000)].map((entry) => ({ ...entry, stored: how }));
const streamed = (name: string, count: number, how?: 'fresh'): Entry => ({ ...local, name, count, stored: how });

export const ROWS: Row[] = [
  {
    id: 'trivial',
    title: '1,000,000 trivial items',
    trial: { work: 'square', count: MILLION },
    entries: [
      local,
      offline,
      perItem,
      piscina(10_000, 20_000, 100_000),
      processes(10_000, 20_000, 100_000),
      withThreads(10_000, 20_000, 100_000),
      rayMap(1000, 10_000, 50_000),
      lithops(20_000, 100_000, 500_000),
    ],
  },
  {
    id: 'repeated',
    title: 'The same map five times in one script, the mean',
    trial: { work: 'square', count: MILLION, repeats: 5 },
    entries: [local, piscina(10_000, 20_000, 100_000)],
  },
  {
    id: 'records',
    title: '200,000 records of seven fields, one nested',
    trial: { work: 'total', count: 200_000 },
    entries: [
      local,
      { ...local, name: 'fanray, local, with a checkpoint', stored: 'fresh' },
      { ...local, name: 'fanray, local, replaying it', stored: 'replay' },
      offline,
      piscina(500, 3125, 20_000),
      processes(500, 3125),
    ],
  },
  {
    id: 'lines',
    title: '500,000 lines of about 80 characters',
    trial: { work: 'shout', count: 500_000 },
    entries: [local, offline, piscina(1000, 7813, 50_000), processes(1000, 7813), withThreads(1000, 7813)],
  },
  {
    id: 'reporting',
    title: '1,000,000 trivial items, with and without reporting, on this machine',
    trial: { work: 'square', count: MILLION },
    runs: 21,
    entries: [
      { ...local, name: 'The bar, logs, events and a budget', isTerminal: true, options: { maxCostUsd: 1 } },
      { ...local, name: 'None of them', options: { progress: false, logs: false, events: false } },
    ],
  },
  {
    id: 'checkpoint',
    title: '1,000,000 trivial items with a checkpoint',
    trial: { work: 'square', count: MILLION },
    entries: stored('fresh'),
  },
  {
    id: 'replay',
    title: 'Replaying that checkpoint',
    trial: { work: 'square', count: MILLION },
    entries: stored('replay'),
  },
  {
    id: 'first',
    title: 'From starting the script to its first result',
    trial: { work: 'square', mode: 'first' },
    entries: [local, offline, perItem, { ...processes(1), name: 'A bare process' }, rayMap(1), lithops(1)],
  },
  {
    id: 'small',
    title: 'A warm map of eight items, the mean of 200',
    trial: { work: 'square', count: 8, repeats: 200 },
    runs: 15,
    entries: [local, perItem],
  },
  {
    id: 'cpu',
    title: '2,000 CPU-bound items of about 5 ms',
    trial: { work: 'spin', count: 2000 },
    runs: 9,
    entries: [
      local,
      offline,
      { ...piscina(2000 / CORES), name: 'JavaScript, split by hand' },
      perItem,
      { name: 'Python, split by hand', system: 'python', batches: [Math.ceil(2000 / CORES)] },
      rayMap(10, 100),
      lithops(Math.ceil(2000 / CORES)),
    ],
  },
  {
    id: 'job',
    title: '4,000 of those CPU-bound items, as a job and as a map with a checkpoint',
    trial: { work: 'spin', count: 4000 },
    entries: [local, offline].flatMap((entry): Entry[] => [
      { ...entry, name: `${entry.name}, a map`, stored: 'fresh' },
      { ...entry, name: `${entry.name}, a job`, stored: 'fresh', mode: 'job' },
    ]),
    runs: 3,
  },
  sleepRow('tail', '1,500 sleeps with a heavy tail, on 8 workers', heavyTail),
  sleepRow('shift', '1,000 sleeps of 10 ms and then 80 of 400 ms, on 8 workers', fastThenSlow),
  {
    id: 'buffers',
    title: '500 buffers of 1 MiB, in and out',
    trial: { work: 'echo', count: 500 },
    entries: [local, offline, piscina(1, 8), processes(1, 8), rayMap(1, 8), lithops(25, 125)],
  },
  {
    id: 'tasks',
    title: '10,000 small tasks, submitted at once',
    trial: { work: 'square', mode: 'at-once', count: 10_000 },
    entries: [local, offline, ray],
  },
  {
    id: 'round-trip',
    title: '1,000 small tasks, one at a time',
    trial: { work: 'square', mode: 'in-turn', count: 1000 },
    entries: [local, offline, ray],
  },
  {
    id: 'actor-calls',
    title: '10,000 pipelined calls to one actor',
    trial: { work: 'square', mode: 'at-once', isActor: true, count: 10_000 },
    entries: [local, offline, ray],
  },
  {
    id: 'actor-round-trip',
    title: '1,000 calls to one actor, one at a time',
    trial: { work: 'square', mode: 'in-turn', isActor: true, count: 1000 },
    entries: [
      local,
      named,
      { ...local, name: 'fanray, local, tasks in place of the actor', isActor: false },
      offline,
      ray,
      { name: 'Bare processes, with two synced writes', system: 'syncs' },
      { name: 'The same, with no sync', system: 'syncs', options: { noSync: true } },
    ],
  },
  {
    id: 'actor-long',
    title: '10,000 calls to one actor, one at a time',
    trial: { work: 'square', mode: 'in-turn', isActor: true, count: 10_000 },
    entries: [local, named, ray],
  },
  {
    id: 'new-actors',
    title: 'Starting 50 actors, and calling each',
    trial: { work: 'square', mode: 'new-actors', count: 50 },
    entries: [local, ray],
  },
  {
    id: 'words',
    title: 'A word count of 100 MB',
    trial: { work: 'words', megabytes: 100 },
    entries: [
      local,
      { ...local, name: 'fanray, local, without `associative`', options: { associative: false } },
      offline,
      { name: 'JavaScript, a plain loop', system: 'loop' },
      { name: "JavaScript, the stream's functions in a loop", system: 'loop', options: { floor: 'withFunctions' } },
      { name: "The same, through V8's serializer", system: 'loop', options: { floor: 'withSerializer' } },
      { name: 'Python, a plain loop', system: 'python' },
      { name: 'Ray Data', system: 'ray', batches: [50_000, 500_000] },
    ],
  },
  {
    id: 'words-growth',
    title: 'Ten times the text, on this machine',
    trial: { work: 'words' },
    entries: [100, 1000].map((megabytes) => ({ ...local, name: `${megabytes.toLocaleString('en')} MB`, megabytes })),
  },
  ...(['csv', 'parquet'] as const).map(
    (format): Row => ({
      id: format,
      title: `Reading, filtering, mapping and writing 1 GB of ${format === 'csv' ? 'CSV' : 'Parquet'}`,
      trial: { work: 'orders', format, megabytes: 1000, limitMs: 400_000 },
      entries: [
        local,
        { name: 'JavaScript, a plain loop', system: 'loop' },
        { name: 'Ray Data', system: 'ray' },
        { name: 'DuckDB, in SQL', system: 'duckdb' },
      ],
    }),
  ),
  {
    id: 'rows-growth',
    title: 'Ten times the rows, on this machine',
    trial: { work: 'orders' },
    entries: (['csv', 'parquet'] as const).flatMap((format) =>
      [100, 1000].map((megabytes) => ({
        ...local,
        name: `${megabytes.toLocaleString('en')} MB of ${format}`,
        format,
        megabytes,
      })),
    ),
  },
  {
    id: 'growth',
    title: 'Ten times the items, through imap on this machine',
    trial: { work: 'square', mode: 'stream' },
    entries: [
      streamed('1,000,000 items', MILLION),
      streamed('10,000,000 items', 10 * MILLION),
      streamed('1,000,000 items with a checkpoint', MILLION, 'fresh'),
      streamed('10,000,000 items with a checkpoint', 10 * MILLION, 'fresh'),
    ],
  },
  {
    id: 'shipping',
    title: 'Shipping a small closure with an import',
    trial: { work: 'square' },
    entries: [{ name: 'fanray', system: 'shipping' }],
  },
];
