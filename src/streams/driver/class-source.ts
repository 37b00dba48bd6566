// The driver's side of `stream.source`: it gathers the elements of each instance into epochs.

import { Notifier } from '../../common/async.js';
import type { Shippable } from '../../shipping/from-module.js';
import { plainNameOf } from '../../shipping/names.js';
import { slotOf } from '../messages.js';
import type { EpochSource, EpochSourceParts, SourceOutput } from './epoch-source.js';
import type { Piece } from './partition.js';
import { EPOCH_BYTES, type EpochQuota, elementQuota } from './sizing.js';
import { type Collected, SourceReader } from './source-reader.js';

/** Passing a piece to a task has a fixed cost, so a smaller piece counts as this many bytes. */
const PIECE_BYTES = 128 * 1024;

/** The position of this source is the list of the instances that have ended. */
export class ClassSource implements EpochSource {
  readonly quota: EpochQuota;
  readonly #parts: EpochSourceParts;
  readonly #ended: Set<number>;
  /** The pieces that wait for an epoch, oldest first. `from` counts the elements that epochs have already taken. */
  readonly #queue: (Collected & { index: number; from: number })[] = [];
  /** Wakes the readers that wait for room in the queue. */
  readonly #room = new Notifier();
  #count = 0;
  #bytes = 0;
  #failure: { error: unknown } | undefined;
  #isClosed = false;

  constructor(parts: EpochSourceParts) {
    const { stage, width, options, position } = parts;
    this.#parts = parts;
    this.quota = elementQuota(width, options.epochSize);
    this.#ended = new Set(position as number[] | undefined);
    for (let index = 0; index < stage.parallelism; index++) {
      if (this.#ended.has(index)) continue;
      this.#read(index).catch((error: unknown) => {
        this.#failure ??= { error };
        parts.onChange();
      });
    }
  }

  get has(): EpochSource['has'] {
    if (this.#failure !== undefined || this.#isEnd || this.#isFull) return 'enough';
    return this.#queue.length > 0 ? 'some' : 'none';
  }

  get isMidPiece(): boolean {
    const [next] = this.#queue;
    return (
      this.#parts.options.checkpoint !== undefined && next !== undefined && next.from > 0 && !next.stateAfter(next.from)
    );
  }

  async take(): Promise<SourceOutput> {
    if (this.#failure !== undefined && this.#queue.length === 0) throw this.#failure.error;
    const pieces: Piece[] = [];
    const states: SourceOutput['states'] = [];
    const bytesBefore = this.#bytes;
    let amount = 0;
    for (
      let next = this.#queue[0];
      next !== undefined && bytesBefore - this.#bytes < EPOCH_BYTES;
      next = this.#queue[0]
    ) {
      const { piece: value, index, from, count, bytes, stateAfter, isEnd } = next;
      // Only an epoch's first piece is cut, so that most epochs end where there is a position.
      if (amount > 0 && amount + count > this.quota.size) break;
      next.from = Math.min(count, from + this.quota.size);
      if (next.from > from)
        pieces.push({ value, by: index, from, to: next.from, base: amount - from, isShared: next.from < count });
      amount += next.from - from;
      const state = stateAfter(next.from);
      if (state !== undefined) states.push([slotOf(this.#parts.node.id, index, 'own'), state]);
      if (next.from < count) break;
      this.#queue.shift();
      this.#bytes -= Math.max(bytes, PIECE_BYTES);
      if (isEnd) this.#ended.add(index);
    }
    this.#count -= amount;
    if (!this.#isFull) this.#room.notify();
    return { pieces, amount, states, position: [...this.#ended], isEnd: this.#isEnd };
  }

  async close(): Promise<void> {
    this.#isClosed = true;
  }

  get #isFull(): boolean {
    return this.#count >= this.quota.size || this.#bytes >= EPOCH_BYTES;
  }

  get #isEnd(): boolean {
    return this.#ended.size === this.#parts.stage.parallelism;
  }

  async #read(index: number): Promise<void> {
    const { engine, tasks, node, stage, options, states, onChange } = this.#parts;
    const lingerMs = engine.backend.tuning.batchMs[0] / 2;
    const reader = new SourceReader({
      tasks,
      task: {
        kind: 'source',
        id: node.id,
        index,
        parallelism: stage.parallelism,
        lingerMs,
        epochSize: options.epochSize,
        needsState: options.checkpoint !== undefined,
      },
      name: `The source ${node.step.instance?.constructor?.name ?? plainNameOf(node.step.fn as Shippable) ?? ''}`.trim(),
      state: states.get(slotOf(node.id, index, 'own')),
      crashRetries: options.crashRetries ?? 2,
    });
    for (let isEnd = false; !isEnd && !this.#isClosed; ) {
      const all = await reader.read();
      // A failure is thrown once the queue is empty, so the other instances must stop filling it.
      if (this.#failure !== undefined) return;
      for (const collected of all) {
        this.#queue.push({ ...collected, index, from: 0 });
        this.#count += collected.count;
        this.#bytes += Math.max(collected.bytes, PIECE_BYTES);
        isEnd = collected.isEnd;
      }
      onChange();
      if (this.#isFull) await this.#room.wait();
    }
  }
}
