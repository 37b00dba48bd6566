import { median, type Result } from './measure.js';
import type { Measurement } from './trial.js';

export interface MeasuredRow {
  id: string;
  title: string;
  idealMs?: number;
  results: Result[];
}

export interface Verdict {
  what: string;
  target: string;
  measured: string;
  isMet: boolean;
}

type Target = [what: string, value: number, bound: 'at least' | 'at most', target: number, unit?: string];

const LOCAL = 'fanray, local';
const OFFLINE = 'fanray, offline stack';
const BATCHED = 'Piscina, batched by hand';
const PER_ITEM = 'Piscina, a task per item';
const BY_HAND = 'JavaScript, split by hand';
const LOOP = 'JavaScript, a plain loop';
const NAMED = 'fanray, local, a named actor';
const CHECKPOINTED = 'fanray, local, with a checkpoint';

/** A run's time. CPU-bound items are calibrated in each process, so they are compared by time for the same work. */
export function timeOf({ ms, rounds }: Measurement, { runs }: Result): number {
  return rounds ? (ms * median(runs.map((run) => run.rounds as number))) / rounds : ms;
}

/** Holds each target against the rows that were measured. */
export function judge(rows: readonly MeasuredRow[], requestsPerMillion = Number.NaN): Verdict[] {
  const figure = (id: string, name: string, of = (run: Measurement) => run.ms / (run.rounds || 1)): number => {
    const runs = rows.find((row) => row.id === id)?.results.find((result) => result.name === name)?.runs;
    return runs === undefined ? Number.NaN : median(runs.map(of));
  };
  const speed = (id: string, peer: string, ours = LOCAL): number => figure(id, peer) / figure(id, ours);
  const time = (id: string, peer: string, ours = LOCAL): number => 1 / speed(id, peer, ours);
  const overIdeal = (id: string): number =>
    figure(id, LOCAL) / (rows.find((row) => row.id === id)?.idealMs ?? Number.NaN);
  const peak = (run: Measurement): number => run.peakBytes as number;
  const again = (run: Measurement): number => run.againMs as number;
  const moreItems = (of?: typeof peak): number =>
    figure('growth', '10,000,000 items', of) / figure('growth', '1,000,000 items', of);
  const moreText = (of?: typeof peak): number =>
    figure('words-growth', '1,000 MB', of) / figure('words-growth', '100 MB', of);
  const keptBytes = (items: string): number => figure('growth', `${items} items with a checkpoint`, peak);
  const reporting = time('reporting', 'None of them', 'The bar, logs, events and a budget');
  const shuffled = speed('words', LOOP, 'fanray, local, without `associative`');
  const all: Target[] = [
    ['Trivial items, local, against ray-map', speed('trivial', 'ray-map'), 'at least', 50],
    ['Trivial items, local, against Piscina with a task per item', speed('trivial', PER_ITEM), 'at least', 20],
    ['Trivial items, local, against Piscina batched by hand', speed('trivial', BATCHED), 'at least', 0.7],
    ['Trivial items, local, against Lithops', speed('trivial', 'Lithops'), 'at least', 2],
    ['Trivial items, offline stack, against ray-map', speed('trivial', 'ray-map', OFFLINE), 'at least', 25],
    ['AWS requests for each 1,000 trivial items', requestsPerMillion / 1000, 'at most', 1, ''],
    ['Records, local, against Piscina batched by hand', speed('records', BATCHED), 'at least', 1],
    ['Records, time with a checkpoint over none', time('records', LOCAL, CHECKPOINTED), 'at most', 2],
    ['Lines, local, against Piscina batched by hand', speed('lines', BATCHED), 'at least', 0.7],
    ['Buffers, local, against Piscina', speed('buffers', BATCHED), 'at least', 0.5],
    ['Buffers, local, against ray-map', speed('buffers', 'ray-map'), 'at least', 3],
    ['Trivial items, time with all reporting over none', reporting, 'at most', 1.05],
    ['With a checkpoint, local, against ray-map', speed('checkpoint', 'ray-map'), 'at least', 25],
    ['Its replay, local, against ray-map', speed('replay', 'ray-map'), 'at least', 2],
    [
      'Its replay, time over the run that made it',
      figure('replay', LOCAL) / figure('checkpoint', LOCAL),
      'at most',
      0.5,
    ],
    ['First result, local, against ray-map', speed('first', 'ray-map'), 'at least', 5],
    ["First result, local, time over Piscina's", time('first', PER_ITEM), 'at most', 1.5],
    ["A warm map of eight items, time over Piscina's", time('small', PER_ITEM), 'at most', 5],
    ['CPU-bound items, local, against a split by hand', 100 * speed('cpu', BY_HAND), 'at least', 97, '%'],
    ['CPU-bound items, offline, against a split by hand', 100 * speed('cpu', BY_HAND, OFFLINE), 'at least', 90, '%'],
    [
      'A job, local, time over a map with a checkpoint',
      time('job', `${LOCAL}, a map`, `${LOCAL}, a job`),
      'at most',
      1.15,
    ],
    ['The same offline', time('job', `${OFFLINE}, a map`, `${OFFLINE}, a job`), 'at most', 1.15],
    ['Sleeps with a heavy tail, time over a perfect schedule', overIdeal('tail'), 'at most', 1.15],
    ['Fast items then slow ones, time over a perfect schedule', overIdeal('shift'), 'at most', 1.15],
    ['Small tasks at once, local, against Ray', speed('tasks', 'Ray'), 'at least', 3],
    ["A task's round trip, local, time over Ray's", time('round-trip', 'Ray'), 'at most', 1],
    ['Pipelined calls to an actor, local, against Ray', speed('actor-calls', 'Ray'), 'at least', 1],
    ["An actor call's round trip, local, time over Ray's", time('actor-round-trip', 'Ray'), 'at most', 1.5],
    ['The same for a named actor, whose writes are synced', time('actor-round-trip', 'Ray', NAMED), 'at most', 1.5],
    ["Starting 50 actors, local, time over Ray's", time('new-actors', 'Ray'), 'at most', 0.5],
    ['A word count, local, against Ray Data', speed('words', 'Ray Data'), 'at least', 1],
    ['A word count, local, against a plain loop', speed('words', LOOP), 'at least', 1.3],
    ['The same without `associative`', shuffled, 'at least', 0.6],
    ...Object.entries({ csv: 'CSV', parquet: 'Parquet' }).flatMap(([id, name]): Target[] => [
      [`Rows of ${name}, local, against Ray Data`, speed(id, 'Ray Data'), 'at least', 1],
      [`Rows of ${name}, local, against a plain loop`, speed(id, LOOP), 'at least', 1.4],
      [
        `Ten times the ${name}, the driver's peak memory`,
        figure('rows-growth', `1,000 MB of ${id}`, peak) / figure('rows-growth', `100 MB of ${id}`, peak),
        'at most',
        1.3,
      ],
    ]),
    ['Ten times the text, time', moreText(), 'at most', 11],
    ["Ten times the text, the driver's peak memory", moreText(peak), 'at most', 1],
    ['Ten times the items, time', moreItems(), 'at most', 11],
    ["Ten times the items, the driver's peak memory", moreItems(peak), 'at most', 1.3],
    [
      'With a checkpoint, memory for each further item',
      (keptBytes('10,000,000') - keptBytes('1,000,000')) / 9e6,
      'at most',
      24,
      ' bytes',
    ],
    ['Shipping a new closure', figure('shipping', 'fanray'), 'at most', 150, ' ms'],
    ['Shipping it again with a new constant', figure('shipping', 'fanray', again), 'at most', 1, ' ms'],
  ];
  return all
    .filter(([, value]) => !Number.isNaN(value))
    .map(([what, value, bound, target, unit = '×']) => ({
      what,
      target: `${bound} ${target}${unit}`,
      measured: `${Number(value.toPrecision(3))}${unit}`,
      isMet: bound === 'at least' ? value >= target : value <= target,
    }));
}
