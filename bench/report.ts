import { median, type Result } from './measure.js';
import { markdownTable } from './table.js';
import { type MeasuredRow, timeOf, type Verdict } from './targets.js';

export interface Report {
  /** The hardware and the versions. */
  setting: string;
  rows: MeasuredRow[];
  verdicts: Verdict[];
}

export function medianMs(result: Result): number {
  return median(result.runs.map((run) => timeOf(run, result)));
}

export function showMs(ms: number): string {
  if (ms < 10) return `${Number(ms.toPrecision(2))} ms`;
  return ms < 1000 ? `${Math.round(ms)} ms` : `${Number((ms / 1000).toPrecision(3))} s`;
}

/** The column that says the most about a row. */
function comparison({ id, idealMs, results }: MeasuredRow): [title: string, of: (result: Result) => string] {
  const times = (ratio: number): string => `${Number(ratio.toPrecision(3))}×`;
  const middle = ({ runs }: Result, field: 'peakBytes' | 'againMs'): number =>
    median(runs.map((run) => run[field] as number));
  if (idealMs !== undefined)
    return [`Over a perfect ${showMs(idealMs)}`, (result) => times(medianMs(result) / idealMs)];
  if (id === 'buffers') return ['MiB a second, each way', (result) => String(Math.round(500_000 / medianMs(result)))];
  if (id.endsWith('growth'))
    return ["Driver's peak memory", (result) => `${Math.round(middle(result, 'peakBytes') / 2 ** 20)} MiB`];
  if (id === 'shipping')
    return ['Again, with a new constant', (result) => `${middle(result, 'againMs').toFixed(2)} ms`];
  if (id !== 'cpu')
    return ["Time over the first line's", (result) => times(medianMs(result) / medianMs(results[0] as Result))];
  const perRound = (result?: Result): number =>
    median(result?.runs.map(({ ms, rounds }) => ms / (rounds as number)) ?? []);
  const byHand = ({ name }: Result): Result | undefined =>
    results.find(
      (other) => other.name === `${/ray-map|Lithops|Python/.test(name) ? 'Python' : 'JavaScript'}, split by hand`,
    );
  return [
    "Speed, of its language's split by hand",
    (result) => `${Math.round((100 * perRound(byHand(result))) / perRound(result))}%`,
  ];
}

export function rowTable(row: MeasuredRow): string {
  const [title, compare] = comparison(row);
  const lines = row.results.map((result) => {
    const times = result.runs.map((run) => timeOf(run, result));
    const spread = `${showMs(Math.min(...times))} to ${showMs(Math.max(...times))}, of ${times.length}`;
    return [result.name, result.batch?.toLocaleString('en') ?? '', showMs(medianMs(result)), spread, compare(result)];
  });
  return `### ${row.title}\n\n${markdownTable(['System', 'Batch', 'Median', 'Spread', title], lines)}`;
}

export function verdictTable(verdicts: readonly Verdict[]): string {
  const lines = verdicts.map(({ what, target, measured, isMet }) => [what, target, measured, isMet ? 'yes' : '**no**']);
  return markdownTable(['What', 'Target', 'Measured', 'Met'], lines);
}
