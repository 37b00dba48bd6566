// The page's totals, tables and tooltips.

import type { Cost } from '../../../options/stats.js';
import { showCount, showDuration, showRoughly, showUsd } from '../../../report/figures.js';
import { totalUsd } from '../../../report/prices.js';
import type { PlacedSpan, Timeline } from '../model.js';
import { element, table } from './elements.js';
import { hasFailed } from './lane-chart.js';

const MOST_ROWS = 100;

const CHARGE_NAMES: Record<keyof Cost, string> = {
  compute: 'Lambda time',
  invocations: 'Lambda requests',
  tableWrites: 'DynamoDB writes',
  tableReads: 'DynamoDB reads',
  bucketWrites: 'S3 writes and lists',
  bucketReads: 'S3 reads',
  logs: 'CloudWatch logs',
  free: 'Free requests',
};

const ENDINGS = {
  lost: 'Its worker died or stopped answering.',
  cancelled: 'Cancelled.',
  unclaimed: 'No worker started it.',
};

const sum = (spans: readonly PlacedSpan[], of: (span: PlacedSpan) => number | undefined): number =>
  spans.reduce((total, span) => total + (of(span) ?? 0), 0);
const retried = ({ attempt, items }: PlacedSpan): number => (attempt === undefined ? 0 : items);

export function tiles({ head, lanes, spans }: Timeline, peak: number): HTMLElement {
  const figures = {
    'in all': showDuration(head.endedAt - head.startedAt),
    batches: showCount(head.batches),
    workers: showCount(lanes.filter((name) => name.startsWith('worker')).length),
    'most at once': showCount(peak),
    'cold starts': showCount(sum(spans, ({ coldMs }) => (coldMs ? 1 : 0))),
    retries: showCount(sum(spans, retried)),
    failures: showCount(head.failed),
    [head.stack === undefined ? 'on this machine' : 'estimated cost']: showUsd(totalUsd(head.cost)),
  };
  const shown = Object.entries(figures).map(([name, figure]) => element('div', '', element('b', '', figure), name));
  return element('section', 'tiles', ...shown);
}

export function workTable({ spans, head }: Timeline): HTMLElement {
  const byName = new Map<string, PlacedSpan[]>();
  for (const span of spans.filter(({ kind }) => kind !== 'wait')) {
    if (!byName.has(span.name)) byName.set(span.name, []);
    byName.get(span.name)?.push(span);
  }
  const isPaid = head.stack !== undefined;
  const rows = [...byName]
    .slice(0, MOST_ROWS)
    .map(([name, own]) => [
      name,
      ...[sum(own, ({ items }) => items), sum(own, retried), sum(own, ({ failed }) => failed)].map((count) =>
        own[0]?.kind === 'actor' ? '' : showCount(count),
      ),
      showDuration(sum(own, ({ sent, start }) => start - sent) / own.length),
      showDuration(sum(own, ({ ms }) => ms)),
      ...(isPaid ? [own[0]?.kind === 'call' ? '' : showUsd(sum(own, ({ usd }) => usd))] : []),
    ]);
  const heads = [
    'Name',
    'Items or tasks',
    'Retries',
    'Failures',
    'Mean wait',
    'Worker time',
    ...(isPaid ? ["Workers' cost"] : []),
  ];
  return table(titled('Work', byName.size), heads, rows);
}

export function waitTable({ spans }: Timeline): HTMLElement[] {
  const totals = new Map<string, number>();
  for (const { cause, ms } of spans) if (cause !== undefined) totals.set(cause, (totals.get(cause) ?? 0) + ms);
  const longest = [...totals].sort(([, a], [, b]) => b - a).slice(0, MOST_ROWS);
  const rows = longest.map(([cause, ms]) => [cause, showDuration(ms)]);
  return rows.length === 0 ? [] : [table(titled('Waits', totals.size), ['Waiting for', 'Time'], rows)];
}

export function costTable({ head: { cost } }: Timeline): HTMLElement {
  // A run that an earlier release recorded has no line for logs.
  const charged = Object.entries(CHARGE_NAMES).filter(([charge]) => charge in cost);
  const rows = charged.map(([charge, name]) => {
    const { requests, units, usd } = cost[charge as keyof Cost];
    if (charge === 'logs') return [name, `${showRoughly(units * 1024)} MB`, showUsd(usd)];
    return [name, charge === 'compute' ? `${showRoughly(units)} GB-s` : showCount(requests), showUsd(usd)];
  });
  return table('Cost', ['Charge', 'Used', 'Estimate'], rows);
}

export function failureTable({ spans }: Timeline, onPick: (span: PlacedSpan) => void): HTMLElement[] {
  const failed = spans.filter(hasFailed);
  const rows = failed.slice(0, MOST_ROWS).map((span) => {
    const pick = element('button', '', showDuration(span.start + span.ms));
    pick.addEventListener('click', () => onPick(span));
    return [pick, span.name, String(span.attempt ?? 1), span.error ?? ENDINGS[span.fate ?? 'lost']];
  });
  return rows.length === 0
    ? []
    : [table(titled('Failures', failed.length), ['At', 'Name', 'Attempt', 'First error'], rows)];
}

/** The lines of a span's tooltip. */
export function describe(span: PlacedSpan, lanes: readonly string[]): HTMLElement[] {
  const { name, kind, lane, items, first, sent, start, ms, coldMs, attempt, failed, error, fate, usd } = span;
  if (kind === 'wait')
    return [element('b', '', name), element('div', '', `Waited ${showDuration(ms)} for ${span.cause}`)];
  const noun = `${kind === 'map' ? 'item' : kind === 'call' ? 'call' : 'task'}${items === 1 ? '' : 's'}`;
  const from = items === 1 ? ', number' : ' from number';
  const what =
    kind === 'actor' ? 'Awake' : `${showCount(items)} ${noun}${first === undefined ? '' : `${from} ${first}`}`;
  const lines = [
    `${what}, on ${lanes[lane]}${attempt === undefined ? '' : `, attempt ${attempt}`}`,
    `Queued for ${showDuration(start - sent)}, then ran for ${showDuration(ms)}`,
    coldMs && `Cold start: ${showDuration(coldMs)} of that`,
    usd && `Cost: ${showUsd(usd)}`,
    fate && ENDINGS[fate],
    error && (failed === undefined ? error : `${showCount(failed)} failed: ${error}`),
  ];
  return [element('b', '', name), ...lines.flatMap((line) => (line ? element('div', '', line) : []))];
}

function titled(title: string, count: number): string {
  return count > MOST_ROWS ? `${title} (the first ${MOST_ROWS} of ${showCount(count)})` : title;
}
