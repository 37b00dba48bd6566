// Draws a scatter plot as SVG.

import { showNumber } from './scores.js';

const SIZE = { height: 260, left: 62, right: 18, top: 12, bottom: 30 };

/** An axis puts values between 0 and 1, and has labels at some of those places. */
export interface Scale {
  place(value: number): number;
  ticks: [place: number, label: string][];
}

export interface Dot {
  x: number;
  y: number;
  kind: string;
  title: string;
}

export interface Chart {
  name: string;
  width: number;
  x: Scale;
  y: Scale;
  dots: readonly Dot[];
  /** The corners of a line of steps, which goes on to the right edge. */
  steps?: readonly { x: number; y: number }[];
}

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);
}

/** A value outside the range, such as an infinite score, is put at its edge. */
export function numberScale(low: number, high: number, kind: 'linear' | 'log' | 'integer'): Scale {
  if (low === high) return { place: (value) => (1 + Math.sign(value - low)) / 2, ticks: [[0.5, showNumber(low)]] };
  const stretch = (value: number): number => (kind === 'log' ? Math.log10(value) : value / 2);
  const place = (value: number): number =>
    Math.min(1, Math.max(0, (stretch(value) - stretch(low)) / (stretch(high) - stretch(low)) || 0));
  const isWide = kind === 'log' && high >= 100 * low;
  const values = isWide
    ? roundNumbers(stretch(low), stretch(high), 1).map((power) => Number(`1e${power}`))
    : roundNumbers(low, high, kind === 'integer' ? 1 : 0);
  return { place, ticks: values.map((value) => [place(value), isWide ? showNumber(value) : String(value)]) };
}

/** About five round numbers in a range. */
function roundNumbers(low: number, high: number, leastStep: number): number[] {
  const rough = Math.max(leastStep, high / 6 - low / 6);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((times) => times * power >= rough) ?? 10);
  const first = Math.ceil(low / step);
  const count = Math.min(7, Math.floor(high / step) - first + 1) || 0;
  return Array.from({ length: count }, (_, nth) => Number(((first + nth) * step).toPrecision(12)));
}

export function listScale(labels: readonly string[]): Scale {
  const place = (position: number): number => (position + 0.5) / labels.length;
  const every = Math.ceil(labels.length / 8);
  const most = Math.floor((48 * every) / Math.max(every, labels.length));
  const shorten = (label: string): string =>
    [...label].length > most ? `${[...label].slice(0, most - 1).join('')}…` : label;
  return {
    place,
    ticks: labels.flatMap((label, at): Scale['ticks'] => (at % every === 0 ? [[place(at), shorten(label)]] : [])),
  };
}

export function drawChart({ name, width, x, y, dots, steps = [] }: Chart): string {
  const { height, left, right, top, bottom } = SIZE;
  const across = (place: number): string => (left + place * (width - left - right)).toFixed(1);
  const up = (place: number): string => (height - bottom - 6 - place * (height - top - bottom - 6)).toFixed(1);
  const line = steps.map((step, at) =>
    at === 0
      ? `M${across(x.place(step.x))} ${up(y.place(step.y))}`
      : `H${across(x.place(step.x))}V${up(y.place(step.y))}`,
  );
  return [
    `<figure><figcaption>${escapeHtml(name)}</figcaption>`,
    `<svg viewBox="0 0 ${width} ${height}" role="img" aria-label="${escapeHtml(name)}">`,
    ...y.ticks.map(
      ([place, label]) =>
        `<path class="grid" d="M${left} ${up(place)}H${width - right}"/>` +
        `<text x="${left - 8}" y="${up(place)}" dy="4" text-anchor="end">${escapeHtml(label)}</text>`,
    ),
    ...x.ticks.map(
      ([place, label]) =>
        `<text x="${across(place)}" y="${height - 10}" text-anchor="middle">${escapeHtml(label)}</text>`,
    ),
    line.length > 0 ? `<path class="so-far" d="${line.join('')}H${across(1)}"/>` : '',
    ...dots.map(
      (dot) =>
        `<circle class="${dot.kind}" cx="${across(x.place(dot.x))}" cy="${up(y.place(dot.y))}" r="${dot.kind === 'best' ? 6 : 3.5}">` +
        `<title>${escapeHtml(dot.title)}</title></circle>`,
    ),
    '</svg></figure>',
  ].join('\n');
}
