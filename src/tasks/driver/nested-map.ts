import type { MapCall } from '../../map/map-call.js';
import type { Message } from '../../protocol/mail.js';
import type { Requests } from '../messages.js';
import type { Work } from './task.js';

const REPLY_ITEMS = 65_536;
const REPLY_BYTES = 8 * 2 ** 20;

/** A map that a worker has called. The driver runs it as one of its own, with the worker as its source and its reader. */
export class NestedMap implements Work {
  family: Set<Work> | undefined;
  readonly #call: MapCall;
  /** Each gives some items. */
  readonly #chunks: (() => Promise<unknown[]>)[] = [];
  #isEnded = false;
  #onChunk: (() => void) | undefined;

  constructor(start: (source: AsyncIterable<unknown>) => MapCall) {
    this.#call = start(this.#items());
    this.#call.start();
  }

  add(chunk: () => Promise<unknown[]>): void {
    this.#chunks.push(chunk);
    this.#onChunk?.();
  }

  endItems(): void {
    this.#isEnded = true;
    this.#onChunk?.();
  }

  /** The next outcomes, with what the refs in them stand for. */
  async outcomes(): Promise<Message<Requests['outcomes'][1]> & { holds: unknown[] }> {
    const call = this.#call;
    const [indices, attempts, values, holds]: [number[], number[], Buffer[], unknown[]] = [[], [], [], []];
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
    this.family?.delete(this);
    this.#call.interrupt(reason);
    this.endItems();
    await this.#call.settled;
  }

  async *#items(): AsyncGenerator<unknown> {
    for (;;) {
      const chunk = this.#chunks.shift();
      if (chunk === undefined && this.#isEnded) return;
      if (chunk === undefined) await new Promise<void>((resolve) => (this.#onChunk = resolve));
      else yield* await chunk();
    }
  }
}
