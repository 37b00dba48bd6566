// Runs executors inside the driver's own process.

import type { LocalStorage } from '../backends/local/backend.js';
import { DriverHints } from '../backends/local/driver-hints.js';
import { InDriverRecords } from '../backends/local/in-driver-records.js';
import { IDLE_LIFE_MS } from '../backends/local/process-invoker.js';
import type { InvokeOptions, Invoker, Records } from '../backends/ports.js';
import { type Clock, MAX_DELAY_MS, systemClock, Timer } from '../common/clock.js';
import { byteCache } from '../common/collections.js';
import type { RowKey } from '../protocol/addresses.js';
import type { WorkEvent } from '../protocol/events.js';
import { Meter } from '../protocol/usage.js';
import { scopedSession } from '../tasks/session.js';
import { type ExecutorHost, invocationMeters } from '../worker/invocation.js';
import type { Runners } from '../worker/runner.js';

/** Large values are files on this machine, so few are kept, and only while there is work. */
const CACHE_BYTES = 16 * 2 ** 20;

/** An executor's timers do not keep the script alive, as those of another process would not. */
const clock: Clock = { ...systemClock, after: (ms, callback) => systemClock.after(ms, callback, true) };

interface OwnRunners extends Runners {
  /** Ends the idle runners that have something to close. */
  retireClosable(): void;
  close(): Promise<void>;
}

export interface InvokerParts {
  newRunners(): OwnRunners;
  execute(event: WorkEvent, host: ExecutorHost): Promise<void>;
}

interface Executor {
  runners: OwnRunners;
  records: Records;
  hints: DriverHints;
  startMeter: ReturnType<typeof invocationMeters>;
  idleTimer: Timer;
}

export class InProcessInvoker implements Invoker {
  readonly #storage: LocalStorage;
  readonly #records: InDriverRecords;
  readonly #parts: InvokerParts;
  readonly #idle: Executor[] = [];
  readonly #running = new Map<AbortController, Promise<void>>();
  /** Each watcher, with the view through which it began to watch. */
  readonly #watchers = new Map<(key: RowKey) => void, Records>();
  readonly #objects = byteCache(CACHE_BYTES);

  constructor(storage: LocalStorage, parts: InvokerParts) {
    this.#storage = storage;
    this.#parts = parts;
    this.#records = new InDriverRecords(storage.records);
    storage.records.watch((key) => this.#hint(key));
    process.on('beforeExit', this.#endAll);
  }

  /** The records as one process would have them: it hears of every write but its own. */
  recordsView(hints?: DriverHints): Records {
    const records = this.#records;
    const view: Records = {
      get: (keys) => records.get(keys),
      query: (range) => records.query(range),
      forget: (keys) => records.forget(keys),
      put: async (write) => {
        const isWritten = await records.put(write);
        if (isWritten && hints !== undefined) hints.written(write.row);
        else if (isWritten) this.#hint(write.row, view);
        return isWritten;
      },
      watch: (watcher) => {
        this.#watchers.set(watcher, view);
        return () => this.#watchers.delete(watcher);
      },
    };
    return view;
  }

  async invoke(event: WorkEvent, { onEnd, shared }: InvokeOptions = {}): Promise<void> {
    const executor = this.#idle.pop() ?? this.#newExecutor();
    const driverGone = new AbortController();
    const end = (error?: Error): void => {
      executor.hints.end();
      this.#running.delete(driverGone);
      if (this.#running.size === 0) this.#objects.clear();
      this.#idle.push(executor);
      executor.idleTimer.set(IDLE_LIFE_MS, () => this.#retire(executor));
      onEnd?.(error);
    };
    const host = {
      blobs: this.#storage.blobs,
      records: executor.records,
      clock,
      runners: executor.runners,
      objects: this.#objects,
      meter: executor.startMeter(),
      remainingMs: Number.POSITIVE_INFINITY,
      driverGone: driverGone.signal,
      shared,
    };
    executor.idleTimer.clear();
    executor.hints.begin(event);
    const running = scopedSession.exit(() => this.#parts.execute(event, host));
    this.#running.set(
      driverGone,
      running.then(() => end(), end),
    );
  }

  async close(): Promise<void> {
    process.off('beforeExit', this.#endAll);
    await this.#endAll();
    await Promise.all([...this.#idle].map((executor) => this.#retire(executor)));
  }

  /** Actors give up their leases, so that the next script does not have to wait them out. */
  readonly #endAll = async (): Promise<void> => {
    if (this.#running.size > 0) {
      const stopHolding = systemClock.after(MAX_DELAY_MS, () => {});
      for (const driverGone of this.#running.keys()) driverGone.abort();
      await Promise.all(this.#running.values());
      stopHolding();
    }
    for (const { runners } of this.#idle) runners.retireClosable();
  };

  #hint(key: RowKey, writer?: Records): void {
    for (const [watcher, owner] of this.#watchers) if (owner !== writer) watcher(key);
  }

  #newExecutor(): Executor {
    const hints = new DriverHints(clock, (key) => this.#hint(key, records));
    const records: Records = this.recordsView(hints);
    // The process's own meter is the driver's, and the process has not started for this executor.
    const startMeter = invocationMeters(systemClock, new Meter(), false);
    return { runners: this.#parts.newRunners(), records, hints, startMeter, idleTimer: new Timer(clock) };
  }

  async #retire(executor: Executor): Promise<void> {
    executor.idleTimer.clear();
    this.#idle.splice(this.#idle.indexOf(executor), 1);
    // A folder that cannot be removed is left for a later driver.
    await executor.runners.close().catch(() => {});
  }
}
