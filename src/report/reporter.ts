// Shows, prices and records all that one driver does.

import type { Backend } from '../backends/ports.js';
import type { Clock } from '../common/clock.js';
import type { ReportOptions } from '../options/map-options.js';
import { type Cost, listPrices, type Prices } from '../options/stats.js';
import { newId } from '../protocol/addresses.js';
import type { Printed } from '../protocol/printed.js';
import type { Meter } from '../protocol/usage.js';
import { totalUsd } from './prices.js';
import { type Output, Printer } from './printer.js';
import { progressDisplay } from './progress-display.js';
import { Recorder, type RecorderParts } from './recorder.js';
import { ReportScope, type ReportSink } from './report-scope.js';
import type { Span } from './spans.js';
import { isTerminal } from './terminal-region.js';

/** What the script's run has cost so far, over all its maps, tasks, actors and streams. */
export interface RunStats {
  /** What `fanray timeline` and `fanray ls runs` know it by. */
  id: string;
  /** The estimated cost in US dollars. It is zero on this machine. */
  costUsd: number;
  /** The counted requests and billed time that make that up. */
  cost: Cost;
}

export interface ReporterSettings extends ReportOptions {
  clock: Clock;
  prices?: Partial<Prices>;
  /** The meter that counts the driver's own requests. */
  meter?: Meter;
  output?: Output;
  /** Without it no events are stored. */
  origin?: Pick<RecorderParts, 'script' | 'stack' | 'warn' | 'earlier'>;
  /** Given if several drivers share one run, one after another. */
  id?: string;
}

export class Reporter implements ReportSink {
  readonly clock: Clock;
  /** The whole run. */
  readonly root: ReportScope;
  prices: Prices | undefined;
  readonly #id: string;
  readonly #settings: ReporterSettings;
  readonly #printer: Printer;
  /** The top-level scopes that have had work since the driver's requests were last charged. */
  readonly #busy = new Set<ReportScope>();
  #meter: Meter | undefined;
  #recorder: Recorder | undefined;
  /** When the first work with events began, which can be before there is a backend to store them. */
  #beganAt: number | undefined;

  constructor(settings: ReporterSettings) {
    const { clock, output = () => {} } = settings;
    this.clock = clock;
    this.root = new ReportScope(this, 'run', 'The run', settings);
    this.#id = settings.id ?? newId(clock.date());
    this.#settings = settings;
    this.#meter = settings.meter;
    this.#printer = new Printer(clock, output);
  }

  get stats(): RunStats {
    const { cost } = this.root.account;
    return { id: this.#id, costUsd: totalUsd(cost), cost };
  }

  attach({ isOnThisMachine, machine, records }: Backend): void {
    const { clock, prices = {}, origin } = this.#settings;
    const given = Object.entries(prices).filter(([, usd]) => usd !== undefined);
    if (!isOnThisMachine) this.prices = { ...listPrices(machine.architecture), ...Object.fromEntries(given) };
    const readings = { cost: () => this.stats.cost, inFlight: () => this.root.account.holds.size };
    this.#recorder =
      origin &&
      new Recorder({ ...origin, ...readings, id: this.#id, records, clock, refillsPages: isOnThisMachine === true });
    if (this.#beganAt !== undefined) this.#recorder?.begin(this.#beganAt);
  }

  /** One poll serves all the work in flight, so the driver's requests are shared equally among the busy scopes. */
  settle(): void {
    const usage = this.prices && this.#meter?.take();
    if (usage !== undefined) {
      const payers = this.#busy.size > 0 ? [...this.#busy] : [this.root];
      for (const { account } of payers) account.charge(usage, 1 / payers.length);
    }
    for (const scope of this.#busy) if (!scope.isBusy) this.#busy.delete(scope);
  }

  onBusy(scope: ReportScope): void {
    if (!this.#busy.has(scope) && this.prices !== undefined) this.settle();
    this.#busy.add(scope);
    // An actor's scope stands for all of its class, whatever their `events`.
    if (scope.events && scope.kind !== 'actor') {
      this.#beganAt ??= this.clock.date();
      this.#recorder?.begin(this.#beganAt);
    }
    if (scope.progress ?? isTerminal()) progressDisplay.show(scope);
  }

  print(printed: Printed, labelOf: (item: number | undefined) => string): void {
    this.#printer.print(printed, labelOf);
  }

  record(span: Span): void {
    this.#recorder?.add(span);
  }

  async onFinished(): Promise<void> {
    this.#printer.flush();
    await this.#recorder?.flushAfterWork();
  }

  /** Writes out all that is waiting. Never rejects. */
  async flush(): Promise<void> {
    this.#printer.flush();
    await this.#recorder?.flush();
  }

  /** Stores no more events, as another driver has taken the run over. */
  stopRecording(): void {
    this.#recorder?.stop();
    this.#recorder = undefined;
  }

  /** Requests that are made after this belong to another run. */
  async close(): Promise<void> {
    await this.flush();
    this.settle();
    this.#meter = this.#recorder = undefined;
  }
}
