// A worker's end of a map that it has called: it sends the items to the driver, and asks for their outcomes.

import { encodedLength, failedOutcome, type ItemList } from '../../driver/items.js';
import type { HeldInput } from '../../map/input.js';
import { InputReader } from '../../map/input-reader.js';
import type { ResultSource, ResultSourceHooks } from '../../map/map-call.js';
import { type Delivery, ReorderBuffer } from '../../map/results.js';
import type { MapOptions } from '../../options/map-options.js';
import { bytesOfEntries } from '../../protocol/batch-blobs.js';
import type { Message } from '../../protocol/messages.js';
import { entryOffsets, failureKindAt, listEntry } from '../../protocol/values/entries.js';
import { hasEveryClass } from '../../protocol/values/to-tree.js';
import type { WorkerRequests } from '../messages.js';
import type { RefTarget } from '../session.js';
import type { CallingParts } from './calling.js';

/** What is read but not yet yielded lies in the driver's memory too, beside that of every other nested map. */
const WINDOW = { items: 65_536, bytes: 64 * 2 ** 20 };

const NO_BYTES = Buffer.alloc(0);

export interface RemotePipelineParts extends ResultSourceHooks, Omit<CallingParts, 'load'> {
  id: string;
  input: HeldInput;
  options: MapOptions;
}

export class RemotePipeline implements ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  sourceFailure: { error: unknown } | undefined;
  readonly #parts: RemotePipelineParts;
  readonly #inputReader: InputReader;
  /** The items without an outcome, by their number among those sent. Items that could not be sent have no number. */
  readonly #pending = new Map<number, { index: number; arg: unknown; bytes: number }>();
  #sent = 0;
  #pendingBytes = 0;
  #isRequesting = false;
  #isStopped = false;

  constructor(parts: RemotePipelineParts) {
    const { id, input, channel, share, options, stats, onChange } = parts;
    const { keepOrder = true, window = WINDOW.items, limit = Number.POSITIVE_INFINITY, withArgs } = options;
    this.#parts = parts;
    this.reorderBuffer = new ReorderBuffer(keepOrder);
    let holds: string[] = [];
    this.#inputReader = new InputReader(input, {
      clock: channel.context.clock,
      hasClass: hasEveryClass,
      options,
      room: () => {
        const { count } = this.#inputReader;
        const inWindow = this.#pendingBytes >= WINDOW.bytes ? 0 : window - (count - this.reorderBuffer.yielded);
        return keepOrder ? Math.min(inWindow, limit - count) : inWindow;
      },
      // Without `withArgs` a ref is sent as it is, and the driver waits for its value.
      resolve: withArgs ? async (handle) => ({ arg: await (handle as RefTarget).ref }) : undefined,
      onHandles: (handles) => {
        for (const name of share(handles as RefTarget[])) holds.push(name);
      },
      onItems: (items) => {
        this.#remember(items);
        channel.notifyIfRunning({ kind: 'items', id, holds }, Buffer.concat(listEntry(bytesOfEntries(items))));
        holds = [];
        onChange();
      },
      onFailed: (item, failure) => {
        stats.failed++;
        this.reorderBuffer.add({ ...failedOutcome(item, failure, 0), taken: 0, isUnsendable: true });
        onChange();
      },
      onEnd: (failure) => {
        this.sourceFailure = failure;
        channel.notifyIfRunning({ kind: 'end-of-items', id });
        onChange();
      },
    });
    this.#inputReader.wake();
  }

  get isDrained(): boolean {
    return this.#inputReader.isEnded && this.reorderBuffer.yielded === this.#inputReader.count;
  }

  /**
   * Outcomes are requested only while the reader waits. That holds the driver's side back, and frees this task's slot.
   */
  demand(): void {
    if (this.#isRequesting || this.#pending.size === 0) return;
    const { channel, id, fail } = this.#parts;
    this.#isRequesting = true;
    channel
      .request('outcomes', { id })
      .then((reply) => this.#receive(reply))
      .catch(fail);
  }

  advance(count: number): void {
    this.reorderBuffer.advance(count);
    this.#inputReader.wake();
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    this.reorderBuffer.clear();
    this.#parts.channel.notifyIfRunning({ kind: 'leave-map', id: this.#parts.id });
    this.#inputReader.stop();
  }

  #remember(items: ItemList): void {
    const bytes = encodedLength(items) / items.args.length;
    for (const [at, arg] of items.args.entries())
      this.#pending.set(this.#sent++, { index: items.indices[at] as number, arg, bytes });
    this.#pendingBytes += encodedLength(items);
  }

  #receive({ head: { indices, attempts, stats }, values }: Message<WorkerRequests['outcomes'][1]>): void {
    this.#isRequesting = false;
    if (this.#isStopped) return;
    for (let from = 0, to = 1; from < indices.length; to++) {
      if (to < indices.length && attempts[to] === attempts[from]) continue;
      this.reorderBuffer.add(this.#delivery(indices.slice(from, to), values.slice(from, to), attempts[from] as number));
      from = to;
    }
    const { invocations, retries, cost } = stats;
    Object.assign(this.#parts.stats, { invocations, retries });
    this.#parts.provideCost(() => cost);
    this.#inputReader.wake();
    this.#parts.onChange();
  }

  #delivery(numbers: readonly number[], entries: readonly Buffer[], attempts: number): Delivery {
    const sent = numbers.map((number) => this.#pending.get(number) as { index: number; arg: unknown; bytes: number });
    for (const number of numbers) this.#pending.delete(number);
    this.#pendingBytes -= sent.reduce((sum, { bytes }) => sum + bytes, 0);
    const failed = entries.filter((entry) => failureKindAt(entry, 0) !== undefined).length;
    this.#parts.stats.failed += failed;
    this.#parts.stats.completed += entries.length - failed;
    const bytes = Buffer.concat(entries);
    const items = {
      indices: Float64Array.from(sent, ({ index }) => index),
      args: sent.map(({ arg }) => arg),
      pieces: [],
      offsets: new Uint32Array(sent.length + 1),
      keys: NO_BYTES,
    };
    return { items, bytes, offsets: entryOffsets(bytes), failed, attempts, taken: 0, isUnsendable: false };
  }
}
