// Formats one line of the progress bar.

import { showCount, showDuration, showRoughly, showUsd } from './figures.js';

/** How far some work has come. `done` includes what was replayed, and not what failed. */
export interface ProgressReading {
  name: string;
  done: number;
  failed: number;
  replayed: number;
  inFlight: number;
  total?: number;
  isBytes?: boolean;
  /** Absent where work is free. */
  costUsd?: number;
  /** What holds work back, and for how much longer if that is known. */
  waitingFor?: { text: string; ms?: number };
  /** The user's own text. */
  text?: string;
}

/** The figures that come from watching the work over time. `tookMs` is set once the work has ended. */
export interface ProgressRate {
  perSecond: number;
  tookMs?: number;
}

const BAR = { least: 10, most: 30 };
const NAME_CHARS = 28;

/** The user's text may take this share of the line before other parts give way. */
const TEXT_SHARE = 0.3;

/** One line of at most `columns` characters. Where that is too few, the least important parts go first. */
export function barLine(reading: ProgressReading, { perSecond, tookMs }: ProgressRate, columns: number): string {
  const { done, failed, replayed, inFlight, isBytes, costUsd, waitingFor } = reading;
  const settled = done + failed;
  const total = (reading.total ?? -1) >= settled ? reading.total : undefined;
  const amount = (count: number): string => (isBytes ? `${showRoughly(count)}B` : showCount(count));
  const isGoing = tookMs === undefined;
  const leftMs = total === undefined || perSecond === 0 ? undefined : (1000 * (total - settled)) / perSecond;
  // When the line is too long, the part with the highest rank is dropped first.
  const parts: [rank: number, text: string | false][] = [
    [4, shorten(reading.name, NAME_CHARS)],
    [8, total !== undefined && '\0'.repeat(BAR.least)],
    [0, total === undefined ? `${amount(done)} done` : `${amount(done)}/${amount(total)}`],
    [1, failed > 0 && `${showCount(failed)} failed`],
    [7, replayed > 0 && `${amount(replayed)} replayed`],
    [6, isGoing && `${showCount(inFlight)} in flight`],
    [5, perSecond > 0 && `${showRoughly(perSecond)}${isBytes ? 'B' : ''}/s`],
    [
      2,
      isGoing
        ? leftMs !== undefined && `${showDuration(Math.ceil(leftMs / 1000) * 1000 || 1000)} left`
        : `in ${showDuration(tookMs)}`,
    ],
    [3, costUsd !== undefined && showUsd(costUsd)],
    // With nothing in flight, it is the one thing that the user wants to know.
    [inFlight === 0 ? 1 : 5, isGoing && waitingFor !== undefined && waitText(waitingFor)],
    [1, shorten(reading.text ?? '', Math.floor(TEXT_SHARE * columns))],
  ];
  let line = '';
  for (let rank = parts.length; rank >= 0 && (line === '' || line.length > columns); rank--)
    line = parts.flatMap(([own, text]) => (text && own <= rank ? text : [])).join('  ');
  const width = Math.min(BAR.most, BAR.least + columns - line.length);
  const filled = Math.floor((width * settled) / (total || 1));
  return line.replace(/\0+/, () => '█'.repeat(filled) + '░'.repeat(width - filled)).slice(0, columns);
}

function shorten(text: string, most: number): string {
  const chars = [...text];
  return chars.length > most ? `${chars.slice(0, most - 1).join('')}…` : text;
}

function waitText({ text, ms = 0 }: NonNullable<ProgressReading['waitingFor']>): string {
  return `waiting ${ms > 0 ? `${showDuration(Math.ceil(ms / 1000) * 1000)} ` : ''}for ${text}`;
}
