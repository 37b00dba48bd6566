import { basename } from 'node:path';
import { createEngine, type Engine } from '../driver/engine.js';
import { systemClock, waitAtMost } from '../protocol/clock.js';
import { closeAll } from '../protocol/closing.js';
import { FanrayError, TaskCancelledError } from '../protocol/errors.js';
import { processMeter } from '../protocol/usage.js';
import { setStrict, warnOfExtra, warnOfTrouble } from '../protocol/warnings.js';
import { consoleOutput } from '../report/printer.js';
import { Reporter, type RunStats } from '../report/reporter.js';
import { type Config, type InitOptions, readConfig } from './config.js';
import { openBackend } from './open-backend.js';

/** How long cancelling may hold up the end of the process, after a signal and at `shutdown`. */
const SIGNAL_MS = 1500;
const SHUTDOWN_MS = 10_000;
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Work that the runtime must be able to stop and wait for. */
export interface Activity {
  readonly checkpoint?: string;
  /** Whether it has given its last result, and is only cleaning up. */
  readonly isOver: boolean;
  readonly settled: Promise<void>;
  /** Stops it. Without a reason nothing is reported, for the process is about to end. */
  interrupt(reason?: Error): void;
  /** For what lasts until the driver ends: the process is exiting, and nothing can be waited for. */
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

class Runtime implements Host {
  readonly report: Reporter;
  readonly config: Config;
  readonly #activities = new Set<Activity>();
  readonly #after: Promise<void> | undefined;
  #engine: Promise<Engine> | undefined;
  #started: Engine | undefined;

  constructor(config: Config, after: Promise<void> | undefined) {
    this.config = config;
    this.#after = after;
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

  /** Whether its storage is gone, and no call is left that would have to be told. */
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
    await this.#interrupt(SHUTDOWN_MS, new TaskCancelledError('The call was cancelled by shutdown().'));
    const engine = await this.#engine?.catch(() => undefined);
    process.off('beforeExit', this.#flush).off('exit', this.#flush);
    await engine?.tidy();
    await this.report.close();
    await engine?.close();
  }

  async #start(): Promise<Engine> {
    await this.#after;
    // What is on the meter by now was an earlier run's.
    processMeter.take();
    const { concurrency, resources } = this.config;
    const backend = await openBackend(this.config);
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

let current: Runtime | undefined;
let closing: Promise<void> | undefined;

/** The runtime in use. The first call starts it from the environment. */
export function currentRuntime(): Host {
  if (current?.isLost) {
    const { config } = current;
    void closeRuntime();
    current = new Runtime(config, closing);
  }
  current ??= new Runtime(readConfig({}, process.env), closing);
  return current;
}

/** The id of the script's run, and what it has cost so far. A run lasts until `init` or `shutdown` is called. */
export function runStats(): RunStats {
  return (current ?? currentRuntime()).report.stats;
}

/** Chooses where work runs, and connects. Optional: without it the first call starts from the environment. */
export async function init(options: InitOptions = {}): Promise<void> {
  warnOfExtra('init', arguments, 1);
  const config = readConfig(options, process.env);
  // Work whose last result has just been given may need a moment to see that it is over.
  if (current?.isBusy) await new Promise<void>(systemClock.defer);
  if (current?.isBusy) {
    throw new FanrayError('init() was called while work is running. Call it first, or after `await shutdown()`.');
  }
  void closeRuntime();
  current = new Runtime(config, closing);
  await current.engine();
}

/** Cancels what is running and frees everything. Optional: an idle runtime never keeps the process alive. */
export async function shutdown(): Promise<void> {
  await closeRuntime();
  await closeAll();
}

async function closeRuntime(): Promise<void> {
  closing = Promise.allSettled([closing, current?.close()]).then(() => {});
  current = undefined;
  setStrict(false);
  await closing;
}
