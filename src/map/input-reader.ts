// Reads a held input for as long as there is room, and encodes its items in chunks.

import { type Clock, coalesce } from '../common/clock.js';
import { fillCounting } from '../common/collections.js';
import { MAX_AUTO_ITEMS } from '../driver/batch-size.js';
import type { ItemList } from '../driver/items.js';
import { type Demand, demandReader } from '../options/limits.js';
import type { MapOptions } from '../options/map-options.js';
import { entryOffsets, type Failure, listEntry } from '../protocol/values/entries.js';
import { EntryWriter, entryOf } from '../protocol/values/entry-writer.js';
import { type Handle, handleOf } from '../protocol/values/handles.js';
import type { HasClass } from '../protocol/values/to-tree.js';
import type { UnserializableError } from '../protocol/values/unserializable.js';
import type { HeldInput, InputStep } from './input.js';

/** A chunk is as long as a batch, so that it can become one without being copied. It stays within these bounds. */
const CHUNK_ITEMS = { least: 8192, most: MAX_AUTO_ITEMS };
const CHUNK_BYTES = 2 ** 20;

/** Reading gives way to I/O this often. */
const SLICE_MS = 8;

/** The items that may be read at one go, and the time at which that must end. */
interface Slice {
  from: number;
  to: number;
  until: number;
}

const SLICE_IS_OVER: unique symbol = Symbol('the slice is over');

const NO_BYTES = Buffer.alloc(0);

/** The value of an item that is a ref. `entry` is given if the item is to travel as something other than `arg`. */
interface ResolvedRef {
  arg: unknown;
  entry?: Buffer;
}

export interface InputReaderHooks {
  clock: Clock;
  /** With `withIndex`, each item is sent, and known to a checkpoint, as a pair with its index. */
  options: MapOptions;
  hasClass?: HasClass;
  /** Whether the bytes of large chunks come from the pool of buffers. */
  isPooled?: boolean;
  /** How many more items may be read now. */
  room(): number;
  batchSize?(): number;
  /** Appends the checkpoint key of an argument that was just read. */
  keys?: { add(arg: unknown, isPlain: boolean): void; take(): Buffer };
  onItems(items: ItemList): void;
  resolve?(handle: Handle): Promise<ResolvedRef>;
  /** Is called for an item that has refs inside it, and may throw to refuse the item. */
  onHandles?(handles: readonly Handle[]): void;
  /** An item cannot be sent, or is a ref that has failed. */
  onFailed(item: ItemList, failure: Failure): void;
  /** The source ended, or threw. */
  onEnd(failure?: { error: unknown }): void;
}

/** Reads a source for as long as there is room, and encodes each item as it is at that moment. */
export class InputReader {
  /** How many items have been read. */
  count = 0;
  isEnded = false;
  /** Whether the reader is waiting for the source. */
  isWaiting = false;
  readonly #input: HeldInput;
  readonly #hooks: InputReaderHooks;
  readonly #writer: EntryWriter;
  /** Runs only if the source really waits, and then passes on what has been read so far. */
  readonly #flushSoon: () => void;
  readonly #demandOf: ReturnType<typeof demandReader>;
  #args: unknown[] = [];
  #demands: Demand[] = [];
  #isReading = false;

  constructor(input: HeldInput, hooks: InputReaderHooks) {
    this.#input = input;
    this.#hooks = hooks;
    this.#demandOf = demandReader(hooks.options.limits);
    this.#writer = new EntryWriter(hooks.onHandles, hooks.hasClass, hooks.isPooled);
    this.#flushSoon = coalesce(hooks.clock, () => this.isEnded || this.#flush());
  }

  /** To be called when there may be room again. */
  wake(): void {
    if (this.#isReading || this.isEnded) return;
    this.#isReading = true;
    this.#hooks.clock.defer(() => void this.#readSlice());
  }

  stop(): void {
    this.isEnded = true;
  }

  async #readSlice(): Promise<void> {
    const { clock, resolve } = this.#hooks;
    const input = this.#input;
    const until = clock.now() + SLICE_MS;
    const chunk = Math.min(CHUNK_ITEMS.most, Math.max(CHUNK_ITEMS.least, this.#hooks.batchSize?.() ?? 0));
    const room = this.isEnded ? 0 : Math.min(chunk, this.#hooks.room());
    const slice = { from: this.count, to: this.count + room, until };
    try {
      if (input.hasElement && room > 0) this.#addPrimitives(room);
      while (this.#mayRead(slice)) {
        const step = input.isAsync ? await this.#waitFor(input.next()) : this.#addWhileReady(slice);
        if (this.isEnded) return;
        if (step === SLICE_IS_OVER) break;
        if (step.done) return this.#end();
        const handle = resolve && handleOf(step.value);
        if (handle === undefined) this.#add(step.value);
        else await this.#addResolved(step.value, this.#waitFor(resolve?.(handle)));
      }
      if (this.isEnded) return;
    } catch (error) {
      return this.isEnded ? undefined : this.#end({ error });
    }
    this.#flush();
    this.#isReading = false;
    if (room > 0) this.wake();
  }

  #mayRead({ from, to, until }: Slice): boolean {
    const { count } = this;
    if (count >= to || this.isEnded || this.#writer.length >= CHUNK_BYTES) return false;
    const read = count - from;
    return read === 0 || (read >= 32 && read % 32 !== 0) || this.#hooks.clock.now() <= until;
  }

  /** Does what `add` does for the numbers or the short texts that a chunk starts with, which cannot fail. */
  #addPrimitives(most: number): void {
    const { options, keys } = this.#hooks;
    if (options.withIndex || this.#demandOf !== undefined) return;
    const args = this.#input.takeElements(most, (...span) => this.#writer.primitives(...span, CHUNK_BYTES));
    if (keys !== undefined) for (let at = 0; at < args.length; at++) keys.add(args[at], true);
    this.#args = args;
    this.count += args.length;
  }

  /** Reads a source that is not async, in a loop that never waits. Returns the step that is its end or a ref. */
  #addWhileReady(slice: Slice): InputStep | typeof SLICE_IS_OVER {
    const input = this.#input;
    do {
      if (input.hasElement) {
        const value = input.nextElement();
        if (handleOf(value) !== undefined) return { value };
        this.#add(value);
        continue;
      }
      const step = input.next() as InputStep;
      if (step.done || this.isEnded || handleOf(step.value) !== undefined) return step;
      this.#add(step.value);
    } while (this.#mayRead(slice));
    return SLICE_IS_OVER;
  }

  #waitFor<T>(answer: T): T {
    if (this.#args.length > 0) this.#flushSoon();
    this.isWaiting = true;
    return answer;
  }

  async #addResolved(ref: unknown, resolving: Promise<ResolvedRef> | undefined): Promise<void> {
    await resolving?.then(
      ({ arg, entry }) => this.isEnded || this.#add(arg, entry),
      (error: unknown) => this.isEnded || this.#fail(ref, { kind: 'throw', detail: error }),
    );
  }

  #add(arg: unknown, entry?: Buffer): void {
    this.isWaiting = false;
    const { withIndex } = this.#hooks.options;
    const sent = withIndex ? [arg, this.count] : arg;
    let [isPlain, demand]: [boolean, Demand?] = [false];
    try {
      demand = this.#demandOf?.(arg);
    } catch (error) {
      this.#fail(arg, { kind: 'final', detail: error });
      return;
    }
    try {
      if (entry === undefined) isPlain = this.#writer.value(sent);
      else this.#writer.entry(withIndex ? Buffer.concat(listEntry([entry, entryOf(this.count)])) : entry);
    } catch (error) {
      const { message } = error as UnserializableError;
      this.#fail(arg, {
        kind: 'value',
        detail: withIndex ? message.replace(/^\[0\]( ?)/, (_, end) => end && 'the value ') : message,
      });
      return;
    }
    this.#hooks.keys?.add(sent, isPlain);
    this.#args.push(arg);
    if (demand !== undefined) this.#demands.push(demand);
    this.count++;
  }

  #fail(arg: unknown, failure: Failure): void {
    this.#flush();
    const indices = Float64Array.of(this.count++);
    this.#hooks.onFailed({ indices, args: [arg], pieces: [], offsets: Uint32Array.of(0, 0), keys: NO_BYTES }, failure);
  }

  #flush(): void {
    const args = this.#args;
    if (args.length === 0) return;
    const indices = fillCounting(new Float64Array(args.length), this.count - args.length);
    const bytes = this.#writer.take();
    this.#args = [];
    this.#hooks.onItems({
      indices,
      args,
      pieces: [bytes],
      offsets: entryOffsets(bytes, args.length),
      keys: this.#hooks.keys?.take() ?? NO_BYTES,
      demands: this.#demandOf && this.#demands.splice(0),
    });
  }

  #end(failure?: { error: unknown }): void {
    this.#flush();
    this.isEnded = true;
    this.#input.isEnded = true;
    this.#hooks.onEnd(failure);
  }
}
