import { DriverActorClient } from '../../src/actors/caller/driver-client.js';
import type { Backend } from '../../src/backends/ports.js';
import { createEngine, type Engine } from '../../src/driver/engine.js';
import { iterateResults } from '../../src/map/reading.js';
import type { SchedulingOptions } from '../../src/options/map-options.js';
import { type Code, encodeCode } from '../../src/protocol/archive.js';
import type { Meter } from '../../src/protocol/usage.js';
import { Reporter } from '../../src/report/reporter.js';
import type { Activity } from '../../src/runtime/runtime.js';
import type { Shippable } from '../../src/shipping/from-module.js';
import { DriverSession } from '../../src/tasks/driver/driver-session.js';
import type { TaskSpec } from '../../src/tasks/driver/scheduler.js';
import type { Item, Scenario } from './scenario.js';
import type { Process } from './time.js';

export interface DriverHooks {
  signal: AbortSignal;
  /** A budget, with the meter of the driver's own requests. */
  budget?: { usd: number; meter: Meter };
  onResult(item: Item, result: unknown): void;
  warn(message: string): void;
}

/** Stands for whatever function is called: simulated workers all run the one that their workload gives. */
export function work(): void {}

const blob = encodeCode([]);
const program = { archives: [blob.hash], root: '/', cwd: '.', env: {} };

export const SIMULATED_CODE = { name: 'work()', id: 'work', program, blobs: [blob] };

/** The real driver's session, with no runtime around it and nothing to bundle. */
export function simulatedSession(
  engine: Engine,
  register: (activity: Activity) => void = () => {},
  onShip: (fn: Shippable) => void = () => {},
  startsWork?: Code['startsWork'],
): DriverSession {
  const code = { ...SIMULATED_CODE, startsWork };
  const route = (_: unknown, scheduling: SchedulingOptions): TaskSpec => ({
    name: code.name,
    scheduling,
    depth: 0,
    holds: [],
    ship: async () => code,
  });
  const host = { report: engine.report, engine: async () => engine, register, settled: async () => {} };
  return new DriverSession({
    host,
    clock: engine.clock,
    taskSpec: route,
    mapSpec(fn, scheduling) {
      onShip(fn);
      return route(fn, scheduling);
    },
    makeActors: (own) => new DriverActorClient(own),
  });
}

/** Runs the real driver over `items`. Resolves once it has cleaned up after itself. */
export async function drive(
  clock: Process,
  backend: Backend,
  scenario: Scenario,
  items: Item[],
  hooks: DriverHooks,
): Promise<void> {
  const report = new Reporter({ clock, progress: false, meter: hooks.budget?.meter, maxCostUsd: hooks.budget?.usd });
  const engine = createEngine(backend, { clock, warn: hooks.warn, report });
  async function* slowly(): AsyncGenerator<Item> {
    for (const item of items) yield await clock.sleep(scenario.sourceMs * clock.random()).then(() => item);
  }
  const options = { ...scenario.options, withArgs: true, safeExceptions: true, signal: hooks.signal };
  const call = simulatedSession(engine).map(work, {}, scenario.sourceMs > 0 ? slowly() : items, options);
  try {
    for await (const [item, result] of iterateResults<[Item, unknown]>(call, clock)) {
      hooks.onResult(item, result);
      if (scenario.readerMs > 0) await clock.sleep(scenario.readerMs * clock.random());
    }
  } finally {
    await call.settled;
  }
}
