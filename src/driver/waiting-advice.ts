// Notices a map whose items only wait, one at a time, and tells the user once.

import { warnOfTrouble } from '../common/warnings.js';
import type { ResolvedOptions } from '../options/map-options.js';
import type { Completion } from '../protocol/records.js';

/** It takes so many items, and so much of the workers' time, of which no more than this share was spent computing. */
const ENOUGH = { items: 10, busyMs: 4000, cpuShare: 0.15 };

interface Work {
  hasItemConcurrency: boolean;
  calling: string;
  depth: number;
  options: ResolvedOptions;
  code: { name: string };
}

let hasAdvised = false;

export class WaitingAdvice {
  readonly #isWanted: boolean;
  readonly #name: string;
  readonly #sums = { items: 0, busyMs: 0, cpuMs: 0 };

  constructor({ hasItemConcurrency, calling, depth, options, code }: Work) {
    this.#isWanted =
      !hasItemConcurrency &&
      calling !== 'task' &&
      depth === 0 &&
      options.resources === undefined &&
      options.batchSize !== 1;
    this.#name = code.name;
  }

  add(items: number, { busyMs, cpuMs = busyMs, itemsMs = busyMs }: Completion): void {
    // Items that wait for their limits would gain nothing.
    if (!this.#isWanted || hasAdvised || itemsMs < 0.8 * busyMs) return;
    const sums = this.#sums;
    Object.assign(sums, { items: sums.items + items, busyMs: sums.busyMs + busyMs, cpuMs: sums.cpuMs + cpuMs });
    if (sums.items < ENOUGH.items || sums.busyMs < ENOUGH.busyMs || sums.cpuMs > ENOUGH.cpuShare * sums.busyMs) return;
    hasAdvised = true;
    warnOfTrouble(
      `${this.#name} spends ${Math.floor(100 - (100 * sums.cpuMs) / sums.busyMs)}% of its time waiting, and each worker runs one item at a time. If it waits for ` +
        'the network, `itemConcurrency: 20` is up to 20 times as fast for the same workers. Pass `itemConcurrency: 1` to keep it as it is.',
      'FANRAY_ITEMS_WAIT',
    );
  }
}
