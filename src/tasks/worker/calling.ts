// The ways in which a runner calls the user's function with an item, and its typed channel to the driver.

import { types } from 'node:util';
import type { Message } from '../../protocol/messages.js';
import { readEntry } from '../../protocol/values/entries.js';
import { Stored } from '../../protocol/values/handles.js';
import type { ItemFunction } from '../../worker/item-loop.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import {
  ALLOWANCE_BYTES,
  type FailedReply,
  FIRST_ALLOWANCE,
  pack,
  unpackCall,
  type WorkerNotification,
  type WorkerRequests,
} from '../messages.js';
import { type RefTarget, refTargetOf } from '../session.js';

type AnyArguments = (...args: unknown[]) => unknown;

/** Sends a runner's notifications and requests, with their types checked. */
export class Channel {
  readonly context: RunnerContext;

  constructor(context: RunnerContext) {
    this.context = context;
  }

  notify(notification: WorkerNotification & { item?: number }, ...values: Buffer[]): void {
    this.context.notify(notification, values);
  }

  /** For a notification that is of no use once the assignment is over. */
  notifyIfRunning(notification: WorkerNotification, ...values: Buffer[]): void {
    if (this.context.hasAssignment) this.context.notify(notification, values);
  }

  /** Rejects with the driver's error if the reply is one. */
  async request<Kind extends keyof WorkerRequests>(
    kind: Kind,
    request: WorkerRequests[Kind][0],
  ): Promise<Message<WorkerRequests[Kind][1]>> {
    const reply = await this.context.request<WorkerRequests[Kind][1] & Partial<FailedReply>>({ ...request, kind });
    if (reply.head.hasFailed) throw readEntry(reply.values[0] as Buffer, 0);
    return reply;
  }
}

export interface CallingParts {
  channel: Channel;
  load(value: unknown): Promise<unknown>;
  /** Gives the ids of refs that are about to leave this process. */
  share(targets: readonly RefTarget[]): string[];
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
  let allowed = FIRST_ALLOWANCE;
  let bytes = 0;
  let count = 0;
  channel.notify({ kind: 'generator' });
  for await (const value of generator) {
    if (channel.context.callContext?.current()?.signal.aborted) return;
    const { entry, holds } = pack(value, `yielded value ${count++}`);
    channel.notify({ kind: 'yield', holds: share(holds) }, entry);
    bytes += entry.length;
    if (--allowed > 0 && bytes < ALLOWANCE_BYTES) continue;
    ({ allowed } = (await channel.request('room', {})).head);
    bytes = 0;
  }
}

/**
 * Wraps `fn` so that a pool's initializer runs once before it. If the initializer fails, every item fails with its
 * error.
 */
export function makeInitialized(
  fn: AnyArguments,
  initializer: AnyArguments,
  initArgs: readonly unknown[],
): AnyArguments {
  let ready: Promise<unknown> | undefined;
  let isReady = false;
  return (...args) => {
    if (isReady) return fn(...args);
    ready ??= (async () => {
      await initializer(...(await Promise.all(initArgs)));
      isReady = true;
    })();
    return ready.then(() => fn(...args));
  };
}
