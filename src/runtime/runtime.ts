// The runtime of a script. It starts the engine at the first call, and stops all work at a signal or when the script
// ends.

import { basename } from 'node:path';
import type { Backend } from '../backends/ports.js';
import { systemClock, waitAtMost } from '../common/clock.js';
import { TaskCancelledError } from '../common/errors.js';
import { setStrict, warnOfTrouble } from '../common/warnings.js';
import { createEngine, type Engine } from '../driver/engine.js';
import type { Config } from '../options/init-options.js';
import { processMeter } from '../protocol/usage.js';
import { consoleOutput } from '../report/printer.js';
import { Reporter } from '../report/reporter.js';

/** How long cancelling may hold up the end of the process, after a signal and at `shutdown`. */
const SIGNAL_MS = 1500;
const SHUTDOWN_MS = 10_000;
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Work that the runtime must be able to stop and wait for. */
export interface Activity {
  readonly checkpoint?: string;
  /** Whether the work has given its last result, and is only cleaning up. */
  readonly isOver: boolean;
  readonly settled: Promise<void>;
  /** Stops the work. Without a reason nothing is reported, because the process is about to end. */
  interrupt(reason?: Error): void;
  /**
   * Given by work that lasts until the driver ends. It is called as the process exits, when nothing can be waited for.
   */
  onExit?(): void;
}

/** What a call needs of the runtime. */
export interface Host {
  readonly access?: Pick<Config, 'region' | 'credentials'>;
  readonly isInProcess?: boolean;
  readonly report: Reporter;
  engine(): Promise<Engine>;
  register(activity: Activity): void;
  /** Resolves once the calls that have left this checkpoint have recorded what they finished. */
  settled(checkpoint: string): Promise<unknown>;
}

export class Runtime implements Host {
  readonly report: Reporter;
  readonly config: Config;
  readonly #activities = new Set<Activity>();
  readonly #closing = new AbortController();
  /** Aborts when the runtime is shut down. */
  readonly closed: AbortSignal = this.#closing.signal;
  readonly #openBackend: () => Promise<Backend>;
  #engine: Promise<Engine> | undefined;
  #started: Engine | undefined;

  constructor(config: Config, openBackend: () => Promise<Backend>) {
    this.config = config;
    this.#openBackend = openBackend;
    setStrict(config.strict ?? false);
    const origin = { script: basename(process.argv[1] ?? 'node'), stack: config.stack, warn: warnOfTrouble };
    this.report = new Reporter({ ...config, clock: systemClock, meter: processMeter, output: consoleOutput, origin });
  }

  get access(): Host['access'] {
    return this.config;
  }

  get isInProcess(): boolean {
    return this.config.inProcess === true;
  }

  get isBusy(): boolean {
    return [...this.#activities].some(({ isOver }) => !isOver);
  }

  /** Whether the storage is gone, and no call is left that would have to be told so. */
  get isLost(): boolean {
    for (const { isOver } of this.#activities) if (!isOver) return false;
    return this.#started?.backend.isLost?.() === true;
  }

  /** A start that fails is tried again by the next call, and never replaced by another backend. */
  engine(): Promise<Engine> {
    this.#engine ??= this.#start().catch((error: unknown) => {
      this.#engine = undefined;
      throw error;
    });
    return this.#engine;
  }

  register(activity: Activity): void {
    if (this.#activities.size === 0) this.#listen();
    this.#activities.add(activity);
    void activity.settled.then(() => {
      this.#activities.delete(activity);
      if (this.#activities.size > 0) return;
      this.#stopListening();
      process.off('beforeExit', this.#onIdle).off('exit', this.#onExit);
    });
  }

  settled(checkpoint: string): Promise<unknown> {
    const leaving = [...this.#activities].filter((activity) => activity.isOver && activity.checkpoint === checkpoint);
    return Promise.all(leaving.map(({ settled }) => settled));
  }

  async close(): Promise<void> {
    this.#closing.abort(new TaskCancelledError('The call was cancelled by shutdown().'));
    await this.#interrupt(SHUTDOWN_MS, this.closed.reason);
    const engine = await this.#engine?.catch(() => undefined);
    process.off('beforeExit', this.#flush).off('exit', this.#flush);
    await engine?.tidy();
    await this.report.close();
    await engine?.close();
  }

  async #start(): Promise<Engine> {
    const { concurrency, resources } = this.config;
    const backend = await this.#openBackend();
    process.on('beforeExit', this.#flush).on('exit', this.#flush);
    this.#started = createEngine(backend, {
      clock: systemClock,
      concurrency,
      resources,
      warn: warnOfTrouble,
      report: this.report,
    });
    return this.#started;
  }

  #interrupt(patienceMs: number, reason?: Error): Promise<void> {
    const activities = [...this.#activities];
    for (const activity of activities) activity.interrupt(reason);
    const settling = Promise.all(activities.map(({ settled }) => settled));
    return waitAtMost(systemClock, patienceMs, settling.then(this.#flush));
  }

  #listen(): void {
    for (const signal of SIGNALS) process.prependListener(signal, this.#onSignal);
    process.on('beforeExit', this.#onIdle).on('exit', this.#onExit);
  }

  /** The script has nothing left to do, so nobody will read what is stored or paused. */
  readonly #onIdle = (): void => {
    for (const activity of this.#activities)
      if (activity.onExit !== undefined) activity.interrupt(new TaskCancelledError('The script has ended.'));
  };

  readonly #flush = (): Promise<unknown> => Promise.all([this.report.flush(), this.#started?.tidy()]);

  readonly #onExit = (): void => {
    for (const activity of this.#activities) activity.onExit?.();
  };

  #stopListening(): void {
    for (const signal of SIGNALS) process.removeListener(signal, this.#onSignal);
  }

  /** Cancels what is in flight, then lets the signal do what it would have. A second one ends the process at once. */
  readonly #onSignal = (signal: NodeJS.Signals): void => {
    // Libraries that clean up at exit re-raise a signal only if they are its last listener, so this one steps aside.
    this.#stopListening();
    // A program that handles the signal itself decides what happens.
    if (process.listenerCount(signal) > 0) return;
    void this.#interrupt(SIGNAL_MS).then(() => process.kill(process.pid, signal));
  };
}
