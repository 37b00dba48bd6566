// The local backend, with executors that run in the script's own process. It is for tests.

import { hostActor } from '../actors/host/host-actor.js';
import { type LocalStorage, openLocalStorage, withInvoker } from '../backends/local/backend.js';
import type { Backend, Invoker, Records } from '../backends/ports.js';
import { type Clock, MAX_DELAY_MS, systemClock } from '../common/clock.js';
import { type ByteCache, byteCache } from '../common/collections.js';
import { collectGarbage } from '../common/garbage.js';
import type { RowKey } from '../protocol/addresses.js';
import type { WorkEvent } from '../protocol/events.js';
import { packageFile } from '../runtime/package-files.js';
import { scopedSession } from '../tasks/session.js';
import { executeBatch } from '../worker/executor.js';
import { invocationMeters } from '../worker/invocation.js';
import { RunnerPool } from '../worker/runner-pool.js';
import { InProcessRunners } from './runners.js';

const CACHE_BYTES = 16 * 2 ** 20;

/** An executor's timers do not keep the script alive, as those of another process would not. */
const clock: Clock = { ...systemClock, after: (ms, callback) => systemClock.after(ms, callback, true) };

interface Executor {
  runners: InProcessRunners;
  objects: ByteCache;
  startMeter: ReturnType<typeof invocationMeters>;
}

export async function openInProcessBackend(dir: string): Promise<Backend> {
  const storage = await openLocalStorage(dir);
  const invoker = new InProcessInvoker(storage);
  const close = async (): Promise<void> => {
    await invoker.close();
    await storage.close();
  };
  return { ...withInvoker(storage, invoker), records: invoker.recordsView(), close };
}

class InProcessInvoker implements Invoker {
  readonly #storage: LocalStorage;
  readonly #idle: Executor[] = [];
  readonly #running = new Map<AbortController, Promise<void>>();
  /** Each watcher, with the view through which it began to watch. */
  readonly #watchers = new Map<(key: RowKey) => void, Records>();

  constructor(storage: LocalStorage) {
    this.#storage = storage;
    process.on('beforeExit', this.#endAll);
  }

  /** The records as one process would have them: it hears of every write but its own. */
  recordsView(): Records {
    const { records } = this.#storage;
    const view: Records = {
      get: (keys) => records.get(keys),
      query: (range) => records.query(range),
      forget: (keys) => records.forget(keys),
      put: async (write) => {
        const isWritten = await records.put(write);
        const others = isWritten ? [...this.#watchers].filter(([, owner]) => owner !== view) : [];
        if (others.length > 0)
          clock.defer(() => {
            for (const [watcher] of others) if (this.#watchers.has(watcher)) watcher(write.row);
          });
        return isWritten;
      },
      watch: (watcher) => {
        this.#watchers.set(watcher, view);
        return () => this.#watchers.delete(watcher);
      },
    };
    return view;
  }

  async invoke(event: WorkEvent, { onEnd }: Parameters<Invoker['invoke']>[1] = {}): Promise<void> {
    const executor = this.#idle.pop() ?? this.#newExecutor();
    const driverGone = new AbortController();
    const end = (error?: Error): void => {
      this.#running.delete(driverGone);
      this.#idle.push(executor);
      onEnd?.(error);
    };
    const running = scopedSession.exit(() => this.#execute(event, executor, driverGone.signal));
    this.#running.set(
      driverGone,
      running.then(() => end(), end),
    );
  }

  async close(): Promise<void> {
    process.off('beforeExit', this.#endAll);
    await this.#endAll();
    await Promise.all(this.#idle.map(({ runners }) => runners.close()));
  }

  /** Actors give up their leases, so that the next script does not have to wait them out. */
  readonly #endAll = async (): Promise<void> => {
    if (this.#running.size === 0) return;
    const stopHolding = systemClock.after(MAX_DELAY_MS, () => {});
    for (const driverGone of this.#running.keys()) driverGone.abort();
    await Promise.all(this.#running.values());
    stopHolding();
  };

  async #execute(event: WorkEvent, { startMeter, ...executor }: Executor, driverGone: AbortSignal): Promise<void> {
    const { blobs } = this.#storage;
    const records = this.recordsView();
    const remainingMs = Number.POSITIVE_INFINITY;
    const host = { ...executor, blobs, records, clock, driverGone, remainingMs, meter: startMeter() };
    if (event.kind === 'batch') return executeBatch(event, host);
    const openBackend = (): Backend => ({ ...withInvoker(this.#storage, this), records: this.recordsView() });
    return hostActor(event, { ...host, openBackend, collect: collectGarbage, canWakeItself: false });
  }

  #newExecutor(): Executor {
    const others = new RunnerPool({
      blobs: this.#storage.blobs,
      runnerScript: packageFile('dist/functions/runner.cjs'),
      isBesideDriver: true,
      capacity: 1,
      cacheBytes: CACHE_BYTES,
    });
    const runners = new InProcessRunners(others);
    return { runners, objects: byteCache(CACHE_BYTES), startMeter: invocationMeters() };
  }
}
