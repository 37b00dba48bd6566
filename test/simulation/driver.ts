import type { Backend } from '../../src/backends/ports.js';
import { createEngine } from '../../src/driver/engine.js';
import { MapCall } from '../../src/map/map-call.js';
import { iterateResults } from '../../src/map/results.js';
import { sealCode } from '../../src/protocol/archive.js';
import type { Item, Scenario } from './scenario.js';
import type { Process } from './time.js';

export interface DriverHooks {
  signal: AbortSignal;
  onResult(item: Item, result: unknown): void;
  warn(message: string): void;
}

/** Runs the real driver over `items`. Resolves once it has cleaned up after itself. */
export async function drive(
  clock: Process,
  backend: Backend,
  scenario: Scenario,
  items: Item[],
  hooks: DriverHooks,
): Promise<void> {
  const engine = createEngine(backend, { clock, warn: hooks.warn });
  const blob = sealCode([]);
  const program = { archives: [blob.hash], root: '/', cwd: '.', env: {} };
  async function* slowly(): AsyncGenerator<Item> {
    for (const item of items) yield await clock.sleep(scenario.sourceMs * clock.random()).then(() => item);
  }
  const call = new MapCall({
    clock,
    host: () => ({ engine: async () => engine, enrol() {}, settled: async () => {} }),
    ship: async () => ({ name: 'work()', id: 'work', program, blobs: [blob] }),
    source: scenario.sourceMs > 0 ? slowly() : items,
    options: { ...scenario.options, withArgs: true, safeExceptions: true, signal: hooks.signal },
  });
  try {
    for await (const [item, result] of iterateResults<[Item, unknown]>(call, clock)) {
      hooks.onResult(item, result);
      if (scenario.readerMs > 0) await clock.sleep(scenario.readerMs * clock.random());
    }
  } finally {
    await call.settled;
  }
}
