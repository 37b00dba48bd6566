import type { ItemList } from '../driver/items.js';
import type { Clock } from '../protocol/clock.js';
import { EntryWriter, entryOf, type Failure, listEntry } from '../protocol/values/entries.js';
import { type Handle, handleOf } from '../protocol/values/handles.js';
import type { UnserializableError } from '../protocol/values/refusal.js';
import type { HasClass } from '../protocol/values/to-tree.js';
import type { HeldInput } from './input.js';

const CHUNK_ITEMS = 8192;
const CHUNK_BYTES = 2 ** 20;

/** Reading gives way to I/O this often. */
const SLICE_MS = 8;

const NO_BYTES = Buffer.alloc(0);

export interface InputReaderHooks {
  clock: Clock;
  /** Whether each item is sent, and known to a checkpoint, as a pair with its index. */
  withIndex?: boolean;
  hasClass?: HasClass;
  /** How many more items may be read now. */
  room(): number;
  /** Appends the checkpoint key of an argument that was just read. */
  keys?: { add(arg: unknown): void; take(): Buffer };
  onItems(items: ItemList): void;
  /** Gives what an item that is a ref stands for, and its entry if that is not the argument's own. */
  resolve?(handle: Handle): Promise<{ arg: unknown; entry?: Buffer }>;
  /** An item has refs inside it. It may be refused for that. */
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
  /** Whether the source is keeping it waiting. */
  isWaiting = false;
  readonly #input: HeldInput;
  readonly #hooks: InputReaderHooks;
  readonly #writer: EntryWriter;
  #args: unknown[] = [];
  #offsets: number[] = [0];
  #isReading = false;
  #isFlushDue = false;

  constructor(input: HeldInput, hooks: InputReaderHooks) {
    this.#input = input;
    this.#hooks = hooks;
    this.#writer = new EntryWriter(hooks.onHandles, hooks.hasClass);
  }

  /** There may be room again. */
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
    let room = this.isEnded ? 0 : Math.min(CHUNK_ITEMS, this.#hooks.room());
    const hadRoom = room > 0;
    try {
      for (let nth = 1; room > 0 && this.#writer.length < CHUNK_BYTES; room--, nth++) {
        const step = (input.isAsync ? await this.#waitFor(input.next()) : input.next()) as IteratorResult<unknown>;
        if (this.isEnded) return;
        if (step.done) return this.#end();
        const handle = resolve && handleOf(step.value);
        if (handle === undefined) this.#add(step.value);
        else await this.#addResolved(step.value, this.#waitFor(resolve?.(handle)));
        if (this.isEnded) return;
        if ((nth < 32 || nth % 32 === 0) && clock.now() > until) break;
      }
    } catch (error) {
      return this.isEnded ? undefined : this.#end({ error });
    }
    this.#flush();
    this.#isReading = false;
    if (hadRoom) this.wake();
  }

  /** The deferred call runs only if the source really waits, and then passes on what has been read so far. */
  #waitFor<T>(answer: T): T {
    if (!this.#isFlushDue && this.#args.length > 0) {
      this.#isFlushDue = true;
      this.#hooks.clock.defer(() => {
        this.#isFlushDue = false;
        if (!this.isEnded) this.#flush();
      });
    }
    this.isWaiting = true;
    return answer;
  }

  async #addResolved(
    ref: unknown,
    resolving: ReturnType<NonNullable<InputReaderHooks['resolve']>> | undefined,
  ): Promise<void> {
    await resolving?.then(
      ({ arg, entry }) => this.isEnded || this.#add(arg, entry),
      (error: unknown) => this.isEnded || this.#fail(ref, { kind: 'throw', detail: error }),
    );
  }

  #add(arg: unknown, entry?: Buffer): void {
    this.isWaiting = false;
    const { withIndex } = this.#hooks;
    const sent = withIndex ? [arg, this.count] : arg;
    try {
      if (entry === undefined) this.#writer.value(sent);
      else this.#writer.entry(withIndex ? Buffer.concat(listEntry([entry, entryOf(this.count)])) : entry);
    } catch (refusal) {
      const { message } = refusal as UnserializableError;
      this.#fail(arg, {
        kind: 'value',
        detail: withIndex ? message.replace(/^\[0\]( ?)/, (_, end) => end && 'the value ') : message,
      });
      return;
    }
    this.#hooks.keys?.add(sent);
    this.#args.push(arg);
    this.#offsets.push(this.#writer.length);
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
    const indices = new Float64Array(args.length);
    for (let at = 0; at < args.length; at++) indices[at] = this.count - args.length + at;
    const offsets = new Uint32Array(this.#offsets);
    this.#args = [];
    this.#offsets = [0];
    this.#hooks.onItems({
      indices,
      args,
      pieces: [this.#writer.take()],
      offsets,
      keys: this.#hooks.keys?.take() ?? NO_BYTES,
    });
  }

  #end(failure?: { error: unknown }): void {
    this.#flush();
    this.isEnded = true;
    this.#input.isEnded = true;
    this.#hooks.onEnd(failure);
  }
}
