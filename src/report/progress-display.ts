// Decides which progress bars are shown, and redraws them.

import { systemClock } from '../common/clock.js';
import { clearInterval, setInterval } from '../common/timers.js';
import { barLine, type ProgressRate, type ProgressReading } from './bar.js';
import { isTerminal, TerminalRegion } from './terminal-region.js';

const TICK_MS = 100;

/** Work that is over sooner is never shown, and tasks that pause for less stay shown. */
const SETTLE_MS = 300;

const RATE_WINDOW_MS = 30_000;
const MOST_LINES = 10;

/** Where there is no terminal to redraw, a line is printed this often. */
const PLAIN = { everyMs: 5000, columns: 200 };

export interface ProgressSource {
  readonly isBusy: boolean;
  read(): ProgressReading;
}

interface DisplayEntry {
  busyAt: number;
  printedAt: number;
  /** How many items had been computed at the start, and at some later times. */
  first: Sample;
  samples: Sample[];
  isShown: boolean;
}

type Sample = [at: number, count: number];

/** The progress bars of the whole process, as it has one stderr. */
class ProgressDisplay {
  readonly #entries = new Map<ProgressSource, DisplayEntry>();
  #region: TerminalRegion | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** Shows a bar for as long as the source is busy. */
  show(source: ProgressSource): void {
    const known = this.#entries.get(source);
    const now = systemClock.now();
    if (known !== undefined) {
      known.busyAt = now;
      return;
    }
    const first: Sample = [now, computed(source.read())];
    this.#entries.set(source, { busyAt: now, printedAt: now, first, samples: [first], isShown: false });
    if (isTerminal()) this.#region ??= new TerminalRegion();
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
  }

  /** Ends a source's bar. If the bar was ever shown, its last line stays on the screen. */
  finish(source: ProgressSource): void {
    const entry = this.#entries.get(source);
    if (entry === undefined) return;
    const reading = source.read();
    const [since, before] = entry.first;
    const tookMs = systemClock.now() - since;
    const rate = { perSecond: (1000 * (computed(reading) - before)) / tookMs, tookMs };
    if (this.#region === undefined) printPlain(reading, rate);
    else if (entry.isShown) this.#region.keep(barLine(reading, rate, this.#region.columns));
    this.#remove(source);
  }

  #tick(): void {
    const now = systemClock.now();
    const due: [ProgressSource, DisplayEntry][] = [];
    for (const [source, entry] of this.#entries) {
      if (source.isBusy) entry.busyAt = now;
      if (now - entry.busyAt > SETTLE_MS) this.#remove(source);
      else if (entry.busyAt - entry.first[0] >= SETTLE_MS) due.push([source, entry]);
    }
    const region = this.#region;
    if (region === undefined) {
      for (const [source, entry] of due.filter(([, { printedAt }]) => now - printedAt >= PLAIN.everyMs)) {
        entry.printedAt = now;
        printPlain(...sample(source, entry, now));
      }
      return;
    }
    const most = Math.min(MOST_LINES, region.rows);
    const shown = due.length > most ? due.slice(0, Math.max(1, most - 1)) : due;
    const lines = shown.map(([source, entry]) => barLine(...sample(source, entry, now), region.columns));
    if (shown.length < due.length && most > 1) lines.push(`and ${due.length - shown.length} more`);
    region.draw(lines);
  }

  #remove(source: ProgressSource): void {
    this.#entries.delete(source);
    if (this.#entries.size > 0) return;
    clearInterval(this.#timer);
    this.#region?.close();
    this.#timer = this.#region = undefined;
  }
}

function computed({ done, failed, replayed }: ProgressReading): number {
  return done + failed - replayed;
}

/** Results come a batch at a time, so the rate is taken up to the last that came, unless the next are overdue. */
function sample(source: ProgressSource, entry: DisplayEntry, now: number): [ProgressReading, ProgressRate] {
  const reading = source.read();
  const { samples } = entry;
  entry.isShown = true;
  if (computed(reading) !== samples.at(-1)?.[1]) samples.push([now, computed(reading)]);
  while (samples.length > 2 && (samples[1] as Sample)[0] < now - RATE_WINDOW_MS) samples.shift();
  const [from, before] = samples[0] as Sample;
  const [to, after] = samples.at(-1) as Sample;
  const spanMs = Math.max(to - from, now - from - (2 * (to - from)) / samples.length, 1);
  return [reading, { perSecond: (1000 * (after - before)) / spanMs }];
}

function printPlain(reading: ProgressReading, rate: ProgressRate): void {
  console.error('%s', barLine(reading, rate, PLAIN.columns));
}

export const progressDisplay = new ProgressDisplay();
