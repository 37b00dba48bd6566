import { systemClock } from '../common/clock.js';
import type { Warning } from '../common/warnings.js';
import type { Sealed } from './closure/captured-data.js';
import type { Closure } from './closure/closure.js';
import type { Shippable } from './from-module.js';

/** A function with all that it refers to, as that was at one moment. */
export interface ClosureSnapshot {
  name: string;
  closure: Closure;
  captured: Sealed | undefined;
  /** The files that a worker must never import. */
  drivers: ReadonlySet<string>;
  /** Where the script may get another answer than its plain loop would. */
  warnings: readonly Warning[];
  /** What workers are given beside the code's identity: the state of the user's modules, and what settings are made from. */
  unidentified: readonly { name: string; value: unknown }[];
  /** The captured collections in which the function looks for something. */
  searched: readonly { name: string; value: unknown }[];
  /** Whether a copy taken now would be the same. It may say no when it cannot tell cheaply. */
  isCurrent(): boolean;
}

/** A copy is taken afresh this often all the same, which is when an edited module is noticed. */
const LIFE_MS = 1000;

const latest = new WeakMap<Shippable, { copy: ClosureSnapshot; takenAt: number }>();

/** Taking a copy costs far more than a small task does, so the last is used again while nothing in it has changed. */
export function cachedSnapshot(fn: Shippable, take: (fn: Shippable) => ClosureSnapshot): ClosureSnapshot {
  const now = systemClock.now();
  const last = latest.get(fn);
  if (last !== undefined && now - last.takenAt < LIFE_MS && last.copy.isCurrent()) return last.copy;
  const copy = take(fn);
  latest.set(fn, { copy, takenAt: systemClock.now() });
  return copy;
}
