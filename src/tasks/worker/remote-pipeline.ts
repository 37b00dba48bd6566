import { encodedArgs, encodedLength, type ItemList } from '../../driver/items.js';
import { failedOutcome } from '../../driver/outcomes.js';
import type { HeldInput } from '../../map/input.js';
import { InputReader } from '../../map/input-reader.js';
import type { ResultSource, ResultSourceHooks } from '../../map/map-call.js';
import type { MapOptions } from '../../map/options.js';
import { type Delivery, ReorderBuffer } from '../../map/reorder-buffer.js';
import type { Message } from '../../protocol/mail.js';
import { entryOffsets, failureKindAt, listEntry } from '../../protocol/values/entries.js';
import { hasEveryClass } from '../../protocol/values/to-tree.js';
import type { Requests } from '../messages.js';
import type { RefTarget } from '../object-ref.js';
import type { CallingParts } from './calling.js';

/** What is read but not yet yielded lies in the driver's memory too, beside that of every other nested map. */
const WINDOW = { items: 65_536, bytes: 64 * 2 ** 20 };

const NO_BYTES = Buffer.alloc(0);

export interface RemotePipelineParts extends ResultSourceHooks, Omit<CallingParts, 'load'> {
  id: string;
  input: HeldInput;
  options: MapOptions;
}

/** A worker's end of a map that it has called: it sends the items to the driver, and asks for their outcomes. */
export class RemotePipeline implements ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  sourceFailure: { error: unknown } | undefined;
  readonly #parts: RemotePipelineParts;
  readonly #inputReader: InputReader;
  /** By their number among the items sent, which leaves out those that could not be. */
  readonly #pending = new Map<number, { index: number; arg: unknown; bytes: number }>();
  #sent = 0;
  #pendingBytes = 0;
  #isAsking = false;
  #isStopped = false;

  constructor(parts: RemotePipelineParts) {
    const { id, input, channel, share, options, stats, onChange } = parts;
    const { keepOrder = true, window = WINDOW.items, limit = Number.POSITIVE_INFINITY, withArgs } = options;
    this.#parts = parts;
    this.reorderBuffer = new ReorderBuffer(keepOrder);
    let holds: string[] = [];
    this.#inputReader = new InputReader(input, {
      clock: channel.runnerContext.clock,
      hasClass: hasEveryClass,
      withIndex: options.withIndex,
      room: () => {
        const { count } = this.#inputReader;
        const inWindow = this.#pendingBytes >= WINDOW.bytes ? 0 : window - (count - this.reorderBuffer.yielded);
        return keepOrder ? Math.min(inWindow, limit - count) : inWindow;
      },
      // Otherwise a ref goes as it is, and the driver waits for it.
      resolve: withArgs ? async (handle) => ({ arg: await (handle as RefTarget).ref }) : undefined,
      onHandles: (handles) => {
        for (const name of share(handles as RefTarget[])) holds.push(name);
      },
      onItems: (items) => {
        this.#note(items);
        channel.mention({ kind: 'items', id, holds }, Buffer.concat(listEntry(encodedArgs(items))));
        holds = [];
        onChange();
      },
      onFailed: (item, failure) => {
        stats.failed++;
        this.reorderBuffer.add({ ...failedOutcome(item, failure, 0), taken: 0, isRefusal: true });
        onChange();
      },
      onEnd: (failure) => {
        this.sourceFailure = failure;
        channel.mention({ kind: 'end-of-items', id });
        onChange();
      },
    });
    this.#inputReader.wake();
  }

  get isDrained(): boolean {
    return this.#inputReader.isEnded && this.reorderBuffer.yielded === this.#inputReader.count;
  }

  /** Asking only when the reader waits holds the driver's side back, and is what frees this task's slot. */
  demand(): void {
    if (this.#isAsking || this.#pending.size === 0) return;
    const { channel, id, fail } = this.#parts;
    this.#isAsking = true;
    channel
      .ask('outcomes', { id })
      .then((reply) => this.#receive(reply))
      .catch(fail);
  }

  advance(): void {
    this.reorderBuffer.advance();
    this.#inputReader.wake();
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    this.reorderBuffer.clear();
    this.#parts.channel.mention({ kind: 'leave-map', id: this.#parts.id });
    this.#inputReader.stop();
  }

  #note(items: ItemList): void {
    const bytes = encodedLength(items) / items.args.length;
    for (const [at, arg] of items.args.entries())
      this.#pending.set(this.#sent++, { index: items.indices[at] as number, arg, bytes });
    this.#pendingBytes += encodedLength(items);
  }

  #receive({ head: { indices, attempts, stats }, values }: Message<Requests['outcomes'][1]>): void {
    this.#isAsking = false;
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
    return { items, bytes, offsets: entryOffsets(bytes), failed, attempts, taken: 0, isRefusal: false };
  }
}
