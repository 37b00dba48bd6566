import { systemClock } from '../protocol/clock.js';
import { clearInterval, setInterval } from '../protocol/timers.js';
import { barLine, type ProgressRate, type Reading } from './bar.js';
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
  read(): Reading;
}

interface Entry {
  busyAt: number;
  printedAt: number;
  /** How many it had computed at first, and at some later times. */
  first: Sample;
  samples: Sample[];
  isShown: boolean;
}

type Sample = [at: number, count: number];

/** The progress bars of the whole process, as it has one stderr. */
class ProgressDisplay {
  readonly #entries = new Map<ProgressSource, Entry>();
  #screen: TerminalRegion | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** Shows it for as long as it is busy. */
  show(progressSource: ProgressSource): void {
    const [known, now] = [this.#entries.get(progressSource), systemClock.now()];
    if (known !== undefined) {
      known.busyAt = now;
      return;
    }
    const first: Sample = [now, computed(progressSource.read())];
    this.#entries.set(progressSource, { busyAt: now, printedAt: now, first, samples: [first], isShown: false });
    if (isTerminal()) this.#screen ??= new TerminalRegion();
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
  }

  /** It has ended. If it was ever shown, its last line stays. */
  finish(progressSource: ProgressSource): void {
    const entry = this.#entries.get(progressSource);
    if (entry === undefined) return;
    const [reading, [since, before]] = [progressSource.read(), entry.first];
    const tookMs = systemClock.now() - since;
    const pace = { perSecond: (1000 * (computed(reading) - before)) / tookMs, tookMs };
    if (this.#screen === undefined) printPlain(reading, pace);
    else if (entry.isShown) this.#screen.keep(barLine(reading, pace, this.#screen.columns));
    this.#remove(progressSource);
  }

  #tick(): void {
    const now = systemClock.now();
    const due: [ProgressSource, Entry][] = [];
    for (const [progressSource, entry] of this.#entries) {
      if (progressSource.isBusy) entry.busyAt = now;
      if (now - entry.busyAt > SETTLE_MS) this.#remove(progressSource);
      else if (entry.busyAt - entry.first[0] >= SETTLE_MS) due.push([progressSource, entry]);
    }
    const screen = this.#screen;
    if (screen === undefined) {
      for (const [progressSource, entry] of due.filter(([, { printedAt }]) => now - printedAt >= PLAIN.everyMs)) {
        entry.printedAt = now;
        printPlain(...sample(progressSource, entry, now));
      }
      return;
    }
    const most = Math.min(MOST_LINES, screen.rows);
    const shown = due.length > most ? due.slice(0, Math.max(1, most - 1)) : due;
    const lines = shown.map(([progressSource, entry]) =>
      barLine(...sample(progressSource, entry, now), screen.columns),
    );
    if (shown.length < due.length && most > 1) lines.push(`and ${due.length - shown.length} more`);
    screen.draw(lines);
  }

  #remove(progressSource: ProgressSource): void {
    this.#entries.delete(progressSource);
    if (this.#entries.size > 0) return;
    clearInterval(this.#timer);
    this.#screen?.close();
    this.#timer = this.#screen = undefined;
  }
}

function computed({ done, failed, replayed }: Reading): number {
  return done + failed - replayed;
}

/** Results come a batch at a time, so the rate is taken up to the last that came, unless the next are overdue. */
function sample(progressSource: ProgressSource, entry: Entry, now: number): [Reading, ProgressRate] {
  const [reading, { samples }] = [progressSource.read(), entry];
  entry.isShown = true;
  if (computed(reading) !== samples.at(-1)?.[1]) samples.push([now, computed(reading)]);
  while (samples.length > 2 && (samples[1] as Sample)[0] < now - RATE_WINDOW_MS) samples.shift();
  const [[from, before], [to, after]] = [samples[0] as Sample, samples.at(-1) as Sample];
  const spanMs = Math.max(to - from, now - from - (2 * (to - from)) / samples.length, 1);
  return [reading, { perSecond: (1000 * (after - before)) / spanMs }];
}

function printPlain(reading: Reading, pace: ProgressRate): void {
  console.error('%s', barLine(reading, pace, PLAIN.columns));
}

export const board = new ProgressDisplay();
