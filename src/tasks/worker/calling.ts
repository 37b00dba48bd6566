import { types } from 'node:util';
import { Stored } from '../../protocol/values/handles.js';
import type { ItemFunction } from '../../worker/item-loop.js';
import { ALLOWANCE_BYTES, FIRST_ALLOWANCE } from '../messages.js';
import { type RefTarget, refTargetOf } from '../object-ref.js';
import { pack, unpackCall } from '../packing.js';
import type { Channel } from './channel.js';

type AnyArguments = (...args: unknown[]) => unknown;

export interface CallingParts {
  channel: Channel;
  load(value: unknown): Promise<unknown>;
  /** Gives the ids of refs that are about to leave this process. */
  share(refTargets: readonly RefTarget[]): string[];
}

/** Calls `fn` as a task: the item is its packed arguments and the values of its refs. A generator is streamed. */
export function asTask(fn: AnyArguments, parts: CallingParts): ItemFunction {
  const finish = (result: unknown): unknown =>
    types.isGeneratorObject(result) ? stream(result as Generator, parts) : result;
  const call = (inputs: unknown[]): unknown => {
    const result = fn(...unpackCall(inputs));
    return result instanceof Promise ? result.then(finish) : finish(result);
  };
  return (item) => {
    const inputs = item as unknown[];
    return inputs.some((input) => input instanceof Stored)
      ? Promise.all(inputs.map(parts.load)).then(call)
      : call(inputs);
  };
}

/** Calls `fn` with an item's elements as its arguments, and so with values in place of refs. */
export function asSpread(fn: AnyArguments): ItemFunction {
  return (item) => {
    if (!Array.isArray(item)) throw new TypeError('starmap: each item must be an array of arguments');
    if (!item.some(refTargetOf)) return fn(...item);
    return Promise.all(item).then((args) => fn(...args));
  };
}

/** Calls `fn` with an item and its index, which travel as a pair. */
export function asIndexed(fn: AnyArguments, { load }: CallingParts): ItemFunction {
  return (pair) => {
    const [item, index] = pair as [unknown, number];
    if (!(item instanceof Stored) && refTargetOf(item) === undefined) return fn(item, index);
    return load(item).then((value) => fn(value, index));
  };
}

async function stream(generator: Generator | AsyncGenerator, { channel, share }: CallingParts): Promise<void> {
  let [allowed, bytes, count] = [FIRST_ALLOWANCE, 0, 0];
  channel.say({ kind: 'generator' });
  for await (const value of generator) {
    if (channel.runnerContext.callContext?.current()?.signal.aborted) return;
    const { entry, holds } = pack(value, `yielded value ${count++}`);
    channel.say({ kind: 'yield', holds: share(holds) }, entry);
    bytes += entry.length;
    if (--allowed > 0 && bytes < ALLOWANCE_BYTES) continue;
    ({ allowed } = (await channel.ask('room', {})).head);
    bytes = 0;
  }
}
