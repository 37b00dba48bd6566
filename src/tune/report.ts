// Writes a study as one web page. The page has no script, and users' text enters it only escaped.

import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { aText, checkValue } from '../options/rules.js';
import { type Dot, drawChart, escapeHtml, listScale, numberScale, type Scale } from './chart.js';
import { showNumber, showValue } from './scores.js';
import type { Parameter, Point, SearchSpace } from './search-space.js';
import { KIND } from './space.js';
import type { Trial } from './types.js';

const MOST_ROWS = 50;

/** Of a larger study, the charts show an even sample and the best trial. */
const MOST_DOTS = 5000;

const STYLE = `
:root { color-scheme: light dark; --done: #2f6fd0; --stopped: #98a0ab; --best: #e07b00; --line: #8884; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(320px, 100%), 1fr)); gap: 1rem; }
figure { margin: 0; } figcaption { font-weight: 600; }
text { fill: currentColor; font-size: 12px; }
.grid { stroke: var(--line); } .so-far { fill: none; stroke: var(--best); stroke-width: 2; }
.done { color: var(--done); } .stopped { color: var(--stopped); } .best { color: var(--best); }
circle { fill: currentColor; fill-opacity: 0.7; } circle.best { fill-opacity: 1; }
.rows { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
th, td { padding: 0.2rem 0.8rem 0.2rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid var(--line); }
`;

export interface ReportFacts {
  space: SearchSpace;
  goal: 'min' | 'max';
  ended: readonly { point: Point; trial: Trial<object> }[];
  best: Trial<object>;
}

/** A trial with its position in `study.trials`, and its parameters' values as text. */
type Row = Trial<object> & { number: number; point: Point; values: string[]; isBest: boolean };

export function writeReport(file: string | URL, facts: ReportFacts): void {
  const path = file instanceof URL ? fileURLToPath(file) : file;
  checkValue('study.report(file): file', path, aText);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, pageOf(facts));
}

function pageOf({ space, goal, ended, best }: ReportFacts): string {
  const names = space.parameters.map(({ name }) => name);
  const rows = ended.map(({ point, trial }, number): Row => {
    const values = names.map((_, at) => showValue(space.valueAt(point, at)));
    return { ...trial, number, point, values, isBest: trial === best };
  });
  const [done = [], stopped = [], failed = []] = ['done', 'stopped', 'failed'].map((one) =>
    rows.filter(({ state }) => state === one),
  );
  const compare = (a: Row, b: Row): number => (goal === 'min' ? a.score - b.score : b.score - a.score) || 0;
  const describe = ({ values }: Row): string => names.map((name, at) => `${name} = ${values[at]}`).join(', ');
  const every = Math.ceil((done.length + stopped.length) / MOST_DOTS);
  const plotted = [...stopped, ...done]
    .filter(({ isBest }, at) => isBest || at % every === 0)
    .sort((a, b) => Number(a.isBest) - Number(b.isBest));
  const y = scoreScale(plotted);
  const dotsBy = (xOf: (row: Row) => number): Dot[] =>
    plotted.map((row) => ({
      x: xOf(row),
      y: row.score,
      kind: row.isBest ? 'best' : row.state,
      title: `Trial ${row.number}, ${row.state} after ${row.steps} steps: ${showNumber(row.score)}\n${describe(row)}`,
    }));
  const records: Row[] = [];
  for (const row of done) if (records.length === 0 || compare(row, records.at(-1) as Row) < 0) records.push(row);
  const byTrial = drawChart({
    ...{ name: 'Score by trial', width: 1000, x: numberScale(0, rows.length - 1, 'integer'), y },
    dots: dotsBy(({ number }) => number),
    steps: records.map(({ number, score }) => ({ x: number, y: score })),
  });
  const byParameter = space.parameters.map((parameter, at) =>
    drawChart({
      name: `Score by ${parameter.name}`,
      width: 380,
      x: scaleOf(parameter),
      y,
      dots: dotsBy(({ point }) => point[at] as number),
    }),
  );
  const bestRows = done
    .toSorted(compare)
    .map((row) => [String(row.number), showNumber(row.score), String(row.steps), ...row.values]);
  const failedRows = failed.map((row) => [String(row.number), ...row.values, row.error?.message.slice(0, 500) ?? '']);
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>fanray study</title>
<style>${STYLE}</style>
<h1>Best score: ${showNumber(best.score)}</h1>
<p>${escapeHtml(describe(records.at(-1) as Row))}</p>
<p>Trials: <span class="done">●</span> ${done.length} done, <span class="stopped">●</span> ${stopped.length} stopped early, ${failed.length} failed.
${goal === 'min' ? 'Lower' : 'Higher'} is better. The <span class="best">line</span> is the best so far.${every > 1 ? ` One trial in ${every} is plotted.` : ''}</p>
${byTrial}
<div class="charts">${byParameter.join('\n')}</div>
${tableOf('The best trials', ['Trial', 'Score', 'Steps', ...names], bestRows)}
${tableOf('Failed trials', ['Trial', ...names, 'Error'], failedRows)}
</html>
`;
}

/** Losses often span powers of ten, and a linear axis would press all the good ones into one line. */
function scoreScale(rows: readonly Row[]): Scale {
  const scores = rows.map(({ score }) => score).filter(Number.isFinite);
  const [low, high] = scores.length > 0 ? [Math.min(...scores), Math.max(...scores)] : [0, 0];
  return numberScale(low, high, low > 0 && high >= 100 * low ? 'log' : 'linear');
}

function scaleOf({ domain }: Parameter): Scale {
  if ('values' in domain) return listScale(domain.values.map(showValue));
  return numberScale(
    domain.low,
    domain.high,
    ({ uniform: 'linear', logUniform: 'log', integer: 'integer' } as const)[domain[KIND]],
  );
}

function tableOf(title: string, head: readonly string[], rows: readonly string[][]): string {
  if (rows.length === 0) return '';
  const line = (tag: string, cells: readonly string[]): string =>
    `<tr>${cells.map((cell) => `<${tag}>${escapeHtml(cell)}</${tag}>`).join('')}</tr>`;
  const lines = [line('th', head), ...rows.slice(0, MOST_ROWS).map((cells) => line('td', cells))];
  const more = rows.length > MOST_ROWS ? `<p>These are the first ${MOST_ROWS} of ${rows.length}.</p>` : '';
  return `<h2>${title}</h2>\n<div class="rows"><table>${lines.join('\n')}</table></div>${more}`;
}
