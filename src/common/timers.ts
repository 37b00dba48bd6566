// Node's own timers, as they were when fanray loaded. A test's fake timers replace the global ones, and would stop it.

/** The library behind the fake timers of Jest and Vitest keeps what it has replaced. */
const replaced = (globalThis.setTimeout as { clock?: Record<string, unknown> }).clock;

function real<Name extends keyof typeof globalThis>(name: Name): (typeof globalThis)[Name] {
  // A test's page, such as that of jsdom, has timers of its own too, which cannot let a process end.
  const own = replaced?.[`_${name}`] ?? globalThis[name];
  return (
    'document' in globalThis ? (Reflect.get(process.getBuiltinModule('node:timers'), name) ?? own) : own
  ) as (typeof globalThis)[Name];
}

export const setTimeout = real('setTimeout');
export const clearTimeout = real('clearTimeout');
export const setInterval = real('setInterval');
export const clearInterval = real('clearInterval');
export const setImmediate = real('setImmediate');

const { performance } = process.getBuiltinModule('node:perf_hooks');

/** Monotonic milliseconds. */
export const now: () => number = (Object.getPrototypeOf(performance).now ?? performance.now).bind(performance);

/** Milliseconds since the epoch. */
export const date: () => number = real('Date').now;
