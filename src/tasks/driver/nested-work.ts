// A function and a map that a worker has sent to the driver.

import { Notifier } from '../../common/async.js';
import { variablesOf } from '../../common/environment.js';
import { quote, ShippingError } from '../../common/errors.js';
import type { MapCall } from '../../map/map-call.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import { sha256 } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import type { Message } from '../../protocol/messages.js';
import type { WorkerRequests } from '../messages.js';
import type { Cancellable } from './task.js';

/** The code of a function that a worker has shipped. `blob` makes the function inside the bundle of its caller. */
export function nestedCode(
  outer: Code,
  name: string,
  blob: Buffer,
  { env, include = [], external = [] }: SchedulingOptions,
): Code {
  // A worker must not be able to make the driver read a file by naming it.
  const missing = [...include, ...external].find((path) => !outer.files?.includes(path));
  if (missing !== undefined) {
    throw new ShippingError(
      `${name} names ${quote(missing)} in \`include\` or \`external\`, but was called on a worker that does not have ` +
        'it. Name it also in the options of the call that the script makes.',
    );
  }
  const { poolId: _, ...program } = outer.program;
  const hash = sha256(blob);
  return {
    name,
    program: { ...program, env: { ...program.env, ...variablesOf(env) } },
    captured: hash,
    blobs: [...outer.blobs.filter((one) => program.archives.includes(one.hash)), { hash, blob }],
    files: outer.files,
    classes: outer.classes,
    // The blob has the function's own text, but not that of the modules which it calls.
    startsWork: blob.includes('.remote') ? 'likely' : 'unknown',
  };
}

const REPLY_ITEMS = 65_536;
const REPLY_BYTES = 8 * 2 ** 20;

/**
 * A map that a worker has called. The driver runs it as one of its own, with the worker as its source and its reader.
 */
export class NestedMap implements Cancellable {
  siblings: Set<Cancellable> | undefined;
  readonly #call: MapCall;
  /** Each function resolves to some items. */
  readonly #chunks: (() => Promise<unknown[]>)[] = [];
  #isEnded = false;
  readonly #added = new Notifier();

  constructor(start: (source: AsyncIterable<unknown>) => MapCall) {
    this.#call = start(this.#items());
    this.#call.start();
  }

  add(chunk: () => Promise<unknown[]>): void {
    this.#chunks.push(chunk);
    this.#added.notify();
  }

  endItems(): void {
    this.#isEnded = true;
    this.#added.notify();
  }

  /** The next outcomes, with what the refs in them stand for. */
  async outcomes(): Promise<Message<WorkerRequests['outcomes'][1]> & { holds: unknown[] }> {
    const call = this.#call;
    const indices: number[] = [];
    const attempts: number[] = [];
    const values: Buffer[] = [];
    const holds: unknown[] = [];
    await call.wait();
    for (let bytes = 0; call.isReady && bytes < REPLY_BYTES && values.length < REPLY_ITEMS; ) {
      const taken = call.takeEntry();
      indices.push(taken.index);
      attempts.push(taken.attempts);
      values.push(taken.entry);
      if (taken.holds !== undefined) holds.push(taken.holds);
      bytes += taken.entry.length;
    }
    return { head: { indices, attempts, stats: { ...call.progress.stats } }, values, holds };
  }

  async cancel(reason: Error): Promise<void> {
    this.siblings?.delete(this);
    this.#call.interrupt(reason);
    this.endItems();
    await this.#call.settled;
  }

  async *#items(): AsyncGenerator<unknown> {
    for (;;) {
      const chunk = this.#chunks.shift();
      if (chunk === undefined && this.#isEnded) return;
      if (chunk === undefined) await this.#added.wait();
      else yield* await chunk();
    }
  }
}
