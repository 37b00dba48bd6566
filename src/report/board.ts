import { systemClock } from '../protocol/clock.js';
import { clearInterval, setInterval } from '../protocol/timers.js';
import { barLine, type Pace, type Reading } from './bar.js';
import { isTerminal, Screen } from './screen.js';

const TICK_MS = 100;

/** Work that is over sooner is never shown, and tasks that pause for less stay shown. */
const SETTLE_MS = 300;

const RATE_WINDOW_MS = 30_000;
const MOST_LINES = 10;

/** Where there is no terminal to redraw, a line is printed this often. */
const PLAIN = { everyMs: 5000, columns: 200 };

export interface Gauge {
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
class Board {
  readonly #entries = new Map<Gauge, Entry>();
  #screen: Screen | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** Shows it for as long as it is busy. */
  show(gauge: Gauge): void {
    const [known, now] = [this.#entries.get(gauge), systemClock.now()];
    if (known !== undefined) {
      known.busyAt = now;
      return;
    }
    const first: Sample = [now, computed(gauge.read())];
    this.#entries.set(gauge, { busyAt: now, printedAt: now, first, samples: [first], isShown: false });
    if (isTerminal()) this.#screen ??= new Screen();
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
  }

  /** It has ended. If it was ever shown, its last line stays. */
  finish(gauge: Gauge): void {
    const entry = this.#entries.get(gauge);
    if (entry === undefined) return;
    const [reading, [since, before]] = [gauge.read(), entry.first];
    const tookMs = systemClock.now() - since;
    const pace = { perSecond: (1000 * (computed(reading) - before)) / tookMs, tookMs };
    if (this.#screen === undefined) printPlain(reading, pace);
    else if (entry.isShown) this.#screen.keep(barLine(reading, pace, this.#screen.columns));
    this.#remove(gauge);
  }

  #tick(): void {
    const now = systemClock.now();
    const due: [Gauge, Entry][] = [];
    for (const [gauge, entry] of this.#entries) {
      if (gauge.isBusy) entry.busyAt = now;
      if (now - entry.busyAt > SETTLE_MS) this.#remove(gauge);
      else if (entry.busyAt - entry.first[0] >= SETTLE_MS) due.push([gauge, entry]);
    }
    const screen = this.#screen;
    if (screen === undefined) {
      for (const [gauge, entry] of due.filter(([, { printedAt }]) => now - printedAt >= PLAIN.everyMs)) {
        entry.printedAt = now;
        printPlain(...sample(gauge, entry, now));
      }
      return;
    }
    const most = Math.min(MOST_LINES, screen.rows);
    const shown = due.length > most ? due.slice(0, Math.max(1, most - 1)) : due;
    const lines = shown.map(([gauge, entry]) => barLine(...sample(gauge, entry, now), screen.columns));
    if (shown.length < due.length && most > 1) lines.push(`and ${due.length - shown.length} more`);
    screen.draw(lines);
  }

  #remove(gauge: Gauge): void {
    this.#entries.delete(gauge);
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
function sample(gauge: Gauge, entry: Entry, now: number): [Reading, Pace] {
  const [reading, { samples }] = [gauge.read(), entry];
  entry.isShown = true;
  if (computed(reading) !== samples.at(-1)?.[1]) samples.push([now, computed(reading)]);
  while (samples.length > 2 && (samples[1] as Sample)[0] < now - RATE_WINDOW_MS) samples.shift();
  const [[from, before], [to, after]] = [samples[0] as Sample, samples.at(-1) as Sample];
  const spanMs = Math.max(to - from, now - from - (2 * (to - from)) / samples.length, 1);
  return [reading, { perSecond: (1000 * (after - before)) / spanMs }];
}

function printPlain(reading: Reading, pace: Pace): void {
  console.error('%s', barLine(reading, pace, PLAIN.columns));
}

export const board = new Board();
