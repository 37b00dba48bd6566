// The parts that all the work of one driver shares.

import { setMaxListeners } from 'node:events';
import { LRUCache } from 'lru-cache';
import type { Backend, TimedStorage } from '../backends/ports.js';
import { retryingBackend } from '../backends/retrying.js';
import type { Clock } from '../common/clock.js';
import { newId } from '../protocol/addresses.js';
import { Reporter } from '../report/reporter.js';
import type { Estimate } from './batch-size.js';
import { Capacity, type Resources, type Slots } from './capacity.js';
import { CapturedStore, CodeStore } from './code-store.js';
import { Dispatcher } from './dispatcher.js';
import { Poller } from './poller.js';
import { Sweeper } from './sweeper.js';

/** What all the executions and actors of one driver share. */
export interface Engine {
  readonly id: string;
  readonly backend: Backend;
  readonly clock: Clock;
  readonly storage: TimedStorage;
  readonly slots: Slots;
  readonly capacity: Capacity;
  readonly dispatcher: Dispatcher;
  readonly poller: Poller;
  readonly sweeper: Sweeper;
  readonly code: CodeStore;
  readonly captured: CapturedStore;
  /** What the items of recent maps have cost, by their code. */
  readonly estimates: { get(code: string): Estimate | undefined; set(code: string, estimate: Estimate): unknown };
  readonly report: Reporter;
  warn(message: string): void;
  /** Deletes the captured values that the driver has stored. It is called when nothing is in flight. */
  tidy(): Promise<void>;
  close(): Promise<void>;
}

export interface EngineSettings {
  clock: Clock;
  concurrency?: number;
  resources?: Resources;
  /** Default: a reporter that only counts. */
  report?: Reporter;
  warn(message: string): void;
}

export function createEngine(bare: Backend, settings: EngineSettings): Engine {
  const { clock, concurrency, resources = {}, warn, report = new Reporter({ clock, progress: false }) } = settings;
  report.attach(bare);
  const closed = new AbortController();
  setMaxListeners(0, closed.signal);
  const backend = retryingBackend(bare, clock, closed.signal);
  const id = newId(clock.date());
  const capacity = new Capacity(resources, backend.workerLimit);
  // Processes that start together on one machine only slow each other down.
  const room = backend.isOnThisMachine ? undefined : backend.workerLimit?.count;
  const sweeper = new Sweeper(backend.blobs, clock, warn);
  const captured = new CapturedStore(id, backend.blobs, clock, sweeper);
  return {
    id,
    backend,
    clock,
    storage: { blobs: backend.blobs, records: backend.records, clock },
    slots: { cap: concurrency ?? backend.concurrency, used: 0 },
    capacity,
    dispatcher: new Dispatcher(clock, capacity, warn, room),
    poller: new Poller(backend.records, backend.tuning, clock, id),
    sweeper,
    code: new CodeStore(backend.blobs),
    captured,
    estimates: new LRUCache<string, Estimate>({ max: 64 }),
    report,
    warn,
    tidy() {
      const keys = captured.takeAll();
      // The process may be exiting, and then only a synchronous delete is in time.
      if (bare.deleteNow !== undefined) bare.deleteNow(keys);
      else for (const key of keys) sweeper.add(key);
      return sweeper.flush();
    },
    close() {
      closed.abort();
      return bare.close();
    },
  };
}
