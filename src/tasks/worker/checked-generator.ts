// Runs a generator as an item of a map that has `onYield`. At each check it pauses, and asks the driver whether to go on.

import { types } from 'node:util';
import type { GeneratorResult } from '../../options/map-options.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { ItemFunction } from '../../worker/item-loop.js';
import { pack } from '../messages.js';
import type { CallingParts } from './calling.js';

type Parts = CallingParts & { revive: Revive };

/** `checkAt` has the counts of values after which to ask. Without it, every value is followed by a check. */
export function asChecked(fn: ItemFunction, checkAt: readonly number[] | undefined, parts: Parts): ItemFunction {
  const counts = checkAt && new Set(checkAt);
  return async (item) => {
    const result = await fn(item);
    if (types.isGeneratorObject(result)) return run(result as Generator, counts, parts);
    return { values: [], returned: result, isStopped: false } satisfies GeneratorResult;
  };
}

async function run(
  generator: Generator | AsyncGenerator,
  counts: Set<number> | undefined,
  { channel, share, revive }: Parts,
): Promise<GeneratorResult> {
  const values: unknown[] = [];
  let sent = 0;
  const sendNewValues = (): void => {
    const { entry, holds } = pack(values.slice(sent), 'a yielded value');
    channel.notify({ kind: 'yielded', from: sent, holds: share(holds) }, entry);
    sent = values.length;
  };
  try {
    for (;;) {
      const next = await generator.next();
      if (next.done) return { values, returned: await next.value, isStopped: false };
      const value = await next.value;
      // A generator may yield one object again and again, and change it in between.
      values.push(
        Object(value) === value ? readEntry(pack(value, `yielded value ${values.length}`).entry, 0, revive) : value,
      );
      if (counts !== undefined && !counts.has(values.length)) continue;
      sendNewValues();
      if ((await channel.request('check', {})).head.stops) return { values, returned: undefined, isStopped: true };
    }
  } catch (error) {
    // A failed item has no result, so the script learns only from this how far the generator came.
    if (values.length > sent) {
      sendNewValues();
      await channel.request('check', {});
    }
    throw error;
  } finally {
    await generator.return(undefined);
  }
}
