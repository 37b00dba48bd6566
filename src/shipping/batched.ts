// Makes a function of one item from a function of many. Items that are asked for together share a call.

import { setImmediate } from '../common/timers.js';
import { show } from '../options/rules.js';
import { refusalOf } from '../protocol/refusals.js';
import { readEntry } from '../protocol/values/entries.js';
import { EntryWriter } from '../protocol/values/entry-writer.js';
import type { Handle } from '../protocol/values/handles.js';
import { hasEveryClass } from '../protocol/values/to-tree.js';
import type { Shippable } from './from-module.js';
import { plainNameOf } from './names.js';
import { type Notes, withWrapperSpec } from './wrapper-spec.js';

export interface Batching {
  size: number;
  /** Calls the user's function once, and resolves to one result for each item. */
  call(items: readonly unknown[], needsResults?: boolean): Promise<ArrayLike<unknown>>;
}

interface Waiting {
  /** Gives the item, and from the second time on a copy of it as it was. */
  take(): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

const batchings = new WeakMap<object, Batching>();

/** These are the function's own fault and no item's, so smaller batches would only hide them. */
const wrongResults = new WeakSet<object>();

/** A service that asks for a pause is not objecting to any one item. */
function isAboutAll(error: unknown): boolean {
  const refusal = refusalOf(error, 'always', 0);
  return refusal !== undefined && !refusal.isFailure;
}

/** A call that throws may have changed its items, and they must not be changed twice. */
function takerOf(item: unknown): Waiting['take'] {
  if (Object(item) !== item) return () => item;
  const refs = new Map<string, unknown>();
  const keepRefs = (handles: readonly Handle[]): void => {
    for (const handle of handles) refs.set(handle.name(), Reflect.get(handle, 'ref'));
  };
  const writer = new EntryWriter(keepRefs, hasEveryClass);
  try {
    writer.value(item);
  } catch {
    // It has not come from a map, but from a direct call.
    return () => item;
  }
  const entry = writer.take();
  let isTaken = false;
  return () => {
    if (isTaken) return readEntry(entry, 0, (name) => refs.get(name));
    isTaken = true;
    return item;
  };
}

export function batchingOf(fn: unknown): Batching | undefined {
  return batchings.get(fn as object);
}

/** Makes it again on a worker. The size is a note, so that a checkpoint's results hold for any size. */
export function makeBatched(fn: Shippable, _: unknown, { size }: Notes): (item: unknown) => Promise<unknown> {
  return newBatched(fn, Number(size));
}

export function newBatched(fn: Shippable, size: number): (item: unknown) => Promise<unknown> {
  const call: Batching['call'] = async (items, needsResults = true) => {
    if (typeof fn !== 'function') throw new TypeError('What fromModule() names can be called only on a worker.');
    const results: unknown = await (fn as (items: unknown[]) => unknown)([...items]);
    if (!needsResults) return [];
    const isList = Array.isArray(results) || ArrayBuffer.isView(results);
    const { length } = Object(results) as ArrayLike<unknown>;
    if (isList && length === items.length) return results as ArrayLike<unknown>;
    const error = new TypeError(
      `batched: the function must give an array with one result for each item, but for ${items.length} it gave ${isList ? length : show(results)}.`,
    );
    wrongResults.add(error);
    throw error;
  };
  /** A batch that throws is halved, until each item that makes it throw is alone. */
  const settle = async (batch: readonly Waiting[]): Promise<void> => {
    try {
      const results = await call(batch.map(({ take }) => take()));
      for (const [at, { resolve }] of batch.entries()) resolve(results[at]);
    } catch (error) {
      if (batch.length === 1 || wrongResults.has(error as object) || isAboutAll(error))
        for (const { reject } of batch) reject(error);
      else for (const half of [batch.slice(0, batch.length >> 1), batch.slice(batch.length >> 1)]) await settle(half);
    }
  };
  let gathered: Waiting[] = [];
  let running = 0;
  const flush = (): void => {
    const batch = gathered;
    gathered = [];
    running++;
    void settle(batch).then(() => {
      running--;
      flushSoon();
    });
  };
  // The items after those of a halved batch come one by one, so a batch that is not full waits for those that are running.
  const flushSoon = (): void => void setImmediate(() => running === 0 && gathered.length > 0 && flush());
  const one = (item: unknown): Promise<unknown> =>
    new Promise((resolve, reject) => {
      if (gathered.push({ take: takerOf(item), resolve, reject }) === size) flush();
      else if (gathered.length === 1) flushSoon();
    });
  Object.defineProperty(one, 'name', { value: plainNameOf(fn) ?? 'batched' });
  batchings.set(one, { size, call });
  return withWrapperSpec(one, fn, () => ({
    maker: 'batched',
    functions: [fn],
    data: null,
    notes: () => ({ size: String(size) }),
  }));
}
