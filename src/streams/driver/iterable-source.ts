// The driver's side of `stream.from`.

import { createHash, type Hash } from 'node:crypto';
import { Notifier } from '../../common/async.js';
import { sleep } from '../../common/clock.js';
import { CheckpointError, quote } from '../../common/errors.js';
import type { HeldInput } from '../../map/input.js';
import { DIGEST_BYTES, writeDigest } from '../../protocol/values/digest.js';
import { type Frozen, weightOf } from '../../protocol/values/list.js';
import { freezeElement, packPiece } from '../pieces.js';
import { isThenable } from '../worker/chain.js';
import type { EpochSource, EpochSourceParts, SourceOutput } from './epoch-source.js';
import { EPOCH_BYTES, type EpochQuota, elementQuota } from './sizing.js';

/** Fewer elements than this are not worth a piece of their own. */
const PIECE_ELEMENTS = 1024;

/** Reading pauses this often for I/O, or an iterable that never waits would block the driver. */
const YIELD_TO_IO_MS = 10;

const begun = new WeakSet<object>();

interface IterablePosition {
  count: number;
  /** A hash of the elements so far, to check that a later run is given the same ones. */
  digest: string | undefined;
}

/** Reads the script's iterable, one epoch ahead. */
export class IterableSource implements EpochSource {
  readonly quota: EpochQuota;
  readonly #parts: EpochSourceParts;
  readonly #hash: Hash | undefined;
  readonly #reading: Promise<void>;
  #values: Frozen[] = [];
  #bytes = 0;
  #count = 0;
  #ending: { error?: unknown } | undefined;
  #isClosed = false;
  #isWaiting = false;
  readonly #room = new Notifier();
  #leave: (() => unknown) | undefined;

  constructor(parts: EpochSourceParts) {
    this.#parts = parts;
    this.quota = elementQuota(parts.width, parts.options.epochSize);
    this.#hash = parts.options.checkpoint === undefined ? undefined : createHash('sha256');
    const end = (ending: { error?: unknown }): void => {
      this.#ending = ending;
      parts.onChange();
    };
    this.#reading = this.#read().then(
      () => end({}),
      (error: unknown) => end({ error }),
    );
  }

  get has(): EpochSource['has'] {
    if (this.#ending !== undefined || this.#isFull) return 'enough';
    return this.#values.length > 0 ? 'some' : 'none';
  }

  async take(): Promise<SourceOutput> {
    const { tasks, stage } = this.#parts;
    const values = this.#values;
    const hasFailed = this.#ending !== undefined && 'error' in this.#ending;
    if (hasFailed && values.length === 0) throw this.#ending?.error;
    const taken = {
      amount: values.length,
      position: this.#position(),
      isEnd: this.#ending !== undefined && !hasFailed,
    };
    const ways = Math.max(...stage.outputs.map(({ parallelism }) => parallelism));
    const size = Math.max(this.#bytes < 2 ** 16 ? PIECE_ELEMENTS : 1, Math.ceil(values.length / ways));
    this.#values = [];
    this.#bytes = 0;
    this.#room.notify();
    const storing = Array.from({ length: Math.ceil(values.length / size) }, async (_, nth) => {
      const some = values.slice(nth * size, (nth + 1) * size);
      return { value: await tasks.store(packPiece(some)), by: 0, from: 0, to: some.length, base: nth * size };
    });
    return { ...taken, pieces: await Promise.all(storing) };
  }

  /** An iterator that is still waiting for its next element is asked to end, but not waited for. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#room.notify();
    const isWaiting = this.#isWaiting;
    if (!isWaiting) await this.#reading;
    const leaving = Promise.resolve()
      .then(this.#leave)
      .catch(() => {});
    if (!isWaiting) await leaving;
  }

  get #isFull(): boolean {
    return this.#values.length >= this.quota.size || this.#bytes >= EPOCH_BYTES;
  }

  #position(): IterablePosition {
    return {
      count: Math.max(this.#count, this.#resumed?.count ?? 0),
      digest: this.#count < (this.#resumed?.count ?? 0) ? this.#resumed?.digest : this.#hash?.copy().digest('hex'),
    };
  }

  get #resumed(): IterablePosition | undefined {
    return this.#parts.position as IterablePosition | undefined;
  }

  async #read(): Promise<void> {
    const { engine, node, onChange } = this.#parts;
    const { clock } = engine;
    const input = this.#parts.inputs.get(node) as HeldInput;
    const { isAsync, iterator } = input;
    const skipped = this.#resumed?.count ?? 0;
    const digest = new DataView(new ArrayBuffer(DIGEST_BYTES));
    if (begun.has(iterator)) {
      throw new TypeError(
        'stream.from() was given an iterator that another run has read from. Give each run its own, or an array. To ' +
          'branch within one run, join the branches with union().',
      );
    }
    begun.add(iterator);
    this.#leave = () => input.close();
    for (let yieldedAt = clock.now(); !this.#isClosed; ) {
      this.#isWaiting = true;
      const next = (isAsync ? await input.next() : input.next()) as IteratorResult<unknown>;
      const value = !next.done && isThenable(next.value) ? await next.value : next.value;
      this.#isWaiting = false;
      input.isEnded ||= Boolean(next.done);
      if (next.done && this.#count < skipped) throw this.#otherInput();
      if (next.done || this.#isClosed) return;
      const frozen = freezeElement(value, 'an element of stream.from()');
      if (this.#hash !== undefined) writeDigest(value, digest, 0);
      this.#hash?.update(digest);
      if (++this.#count === skipped && this.#position().digest !== this.#resumed?.digest) throw this.#otherInput();
      if (this.#count > skipped) this.#bytes += weightOf(frozen);
      if (this.#count > skipped && (this.#values.push(frozen) === 1 || this.#isFull)) onChange();
      if (!this.#isFull && clock.now() - yieldedAt < YIELD_TO_IO_MS) continue;
      await (this.#isFull ? this.#room.wait() : sleep(clock));
      yieldedAt = clock.now();
    }
  }

  #otherInput(): CheckpointError {
    return new CheckpointError(
      `The checkpoint ${quote(this.#parts.options.checkpoint as string)} has read ${this.#resumed?.count} elements of ` +
        'stream.from(), and this run was not given the same ones first. Give it those, or use another name.',
    );
  }
}
