// The snapshot of a function, and its cache.

import { systemClock } from '../common/clock.js';
import type { Warning } from '../common/warnings.js';
import type { DataSnapshot } from './closure/captured-data.js';
import type { Closure } from './closure/closure.js';
import type { Shippable } from './from-module.js';

/** A function with all that it refers to, as that was at one moment. */
export interface ClosureSnapshot {
  name: string;
  closure: Closure;
  captured: DataSnapshot | undefined;
  /** The files that a worker must never import. */
  drivers: ReadonlySet<string>;
  /** Where the script may get another answer than its plain loop would. */
  warnings: readonly Warning[];
  /**
   * What workers are given beside the code's identity: the state of the user's modules, and what settings are made
   * from.
   */
  unidentified: readonly { name: string; value: unknown }[];
  /** The captured collections in which the function looks for something. */
  searched: readonly { name: string; value: unknown }[];
  /** Whether a snapshot taken now would be the same. It may say no when it cannot tell cheaply. */
  isCurrent(): boolean;
}

/** A snapshot is taken again at least this often, so that an edited module is noticed. */
const LIFE_MS = 1000;

const latest = new WeakMap<Shippable, { copy: ClosureSnapshot; takenAt: number }>();

/** Taking a snapshot costs far more than a small task does, so the last is reused while nothing in it has changed. */
export function cachedSnapshot(fn: Shippable, take: (fn: Shippable) => ClosureSnapshot): ClosureSnapshot {
  const now = systemClock.now();
  const last = latest.get(fn);
  if (last !== undefined && now - last.takenAt < LIFE_MS && last.copy.isCurrent()) return last.copy;
  const copy = take(fn);
  latest.set(fn, { copy, takenAt: systemClock.now() });
  return copy;
}
