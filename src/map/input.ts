// Holds the input of a map or a stream from the moment of the call, because starting the runtime takes a while, and a
// source that emits by itself would lose whatever it emitted until then.
import type { EventEmitter } from 'node:events';
import { types } from 'node:util';
import { setImmediate } from '../common/timers.js';

export type InputSource = Iterable<unknown> | AsyncIterable<unknown>;

export type InputStep = IteratorResult<unknown>;
type HeldElements = ArrayLike<unknown>;
type AnyIterator = Iterator<unknown> | AsyncIterator<unknown>;

/** The state of one of Node's readable streams, or of a stream from the package that mirrors them. */
interface ReadableLike extends EventEmitter {
  _readableState?: { flowing: boolean | null };
}

const ignore = (): void => {};

export function isSource(input: unknown): input is InputSource {
  const iterable = Object(input);
  return typeof (iterable[Symbol.asyncIterator] ?? iterable[Symbol.iterator]) === 'function';
}

/** Whether a source emits by itself, as a stream and a `readline` interface do, and so can be read only once. */
export function isEager(source: InputSource): source is AsyncIterable<unknown> & EventEmitter {
  return isAsync(source) && typeof (source as Partial<EventEmitter>).on === 'function';
}

/** One reading of a source. */
export class HeldInput {
  readonly isAsync: boolean;
  /** How many elements the source says that it has. */
  length: number | undefined;
  /** Set by the reader once the source has ended or thrown, after which it is not closed. */
  isEnded = false;
  readonly #source: InputSource;
  /** The elements that a collection had at the call. The script may empty or refill it afterwards. */
  #elements: HeldElements = [];
  #position = 0;
  #iterator: AnyIterator | undefined;
  /** Gives the outcome of the read that `begin` made. */
  #first: (() => InputStep | Promise<InputStep>) | undefined;
  #hasBegun = false;
  #release = ignore;

  constructor(source: InputSource) {
    this.#source = source;
    this.isAsync = isAsync(source);
    const elements = this.isAsync ? undefined : elementsOf(source as Iterable<unknown>);
    const { length, size } = source as { length?: unknown; size?: unknown };
    this.length = Number.isSafeInteger(length ?? size) ? ((length ?? size) as number) : undefined;
    if (elements !== undefined) this.#take(elements);
    else if (isEager(source)) this.#holdEvents(source);
  }

  /** The elements that are known without reading anything. */
  get elements(): ArrayLike<unknown> {
    return this.#elements;
  }

  /** Whether the source is an array that the script has added to since reading began. */
  get hasGrown(): boolean {
    const source = this.#source;
    const elements = this.#elements;
    if (!Array.isArray(source) || !Array.isArray(elements) || source.length <= elements.length) return false;
    return elements.every((element, at) => Object.is(element, source[at]));
  }

  /** The source's own iterator, which tells two readings of one iterator from two of one collection. */
  get iterator(): AnyIterator {
    this.#iterator ??= this.isAsync
      ? (this.#source as AsyncIterable<unknown>)[Symbol.asyncIterator]()
      : (this.#source as Iterable<unknown>)[Symbol.iterator]();
    return this.#iterator;
  }

  /** Makes the first read at once, as a loop does, because a generator may wrap a source that emits by itself. */
  begin(): void {
    if (this.#hasBegun) return;
    this.#hasBegun = true;
    if (this.#elements.length > 0 || Array.isArray(this.#source)) {
      if (this.hasGrown) this.#take((this.#source as unknown[]).slice());
      return;
    }
    try {
      const step = this.iterator.next();
      if (this.isAsync) Promise.resolve(step).catch(ignore);
      this.#first = () => step;
    } catch (error) {
      this.#first = () => {
        throw error;
      };
    }
  }

  /** Whether `nextElement` can stand in for `next`, which is slower. */
  get hasElement(): boolean {
    return this.#position < this.#elements.length;
  }

  nextElement(): unknown {
    return this.#elements[this.#position++];
  }

  /** Moves past the elements that `read` takes. It is given their bounds, and returns where it has stopped. */
  takeElements(most: number, read: (elements: HeldElements, from: number, to: number) => number): unknown[] {
    const [elements, from] = [this.#elements, this.#position];
    this.#position = read(elements, from, Math.min(elements.length, from + most));
    return Array.prototype.slice.call(elements, from, this.#position);
  }

  next(): InputStep | Promise<InputStep> {
    const first = this.#first;
    if (first === undefined) return this.iterator.next();
    this.#first = undefined;
    return isClosedInterface(this.#source) ? unlessSilent(first()) : first();
  }

  /** Lets a source that has not ended run its `finally`. An async one does so only once its pending read returns. */
  async close(): Promise<void> {
    this.#release();
    if (this.isEnded) return;
    this.isEnded = true;
    await this.#iterator?.return?.();
  }

  #take(elements: HeldElements): void {
    this.#elements = elements;
    this.#iterator = {
      next: () => (this.hasElement ? { value: this.nextElement() } : { done: true, value: undefined }),
    };
    this.length = elements.length;
  }

  #holdEvents(source: ReadableLike): void {
    // The iterator reports an error when it is read. Until then, an error with no listener would end the process.
    source.on('error', ignore);
    const state = source._readableState;
    if (state === undefined) {
      // Other emitters start to keep their events when their iterator is taken, or when it is first read.
      this.begin();
      return;
    }
    // A `readable` listener keeps a stream from flowing. It also fills the buffer, so it waits until there is need.
    const stopFlow = (event: string): void => {
      if (event === 'data') source.off('newListener', stopFlow).on('readable', ignore);
    };
    source.on('newListener', stopFlow);
    if (state.flowing) stopFlow('data');
    this.#release = () => source.off('newListener', stopFlow).off('readable', ignore);
  }
}

function isAsync(source: InputSource): boolean {
  return typeof (source as AsyncIterable<unknown>)[Symbol.asyncIterator] === 'function';
}

/** A copy of one of the language's own collections. */
function elementsOf(source: Iterable<unknown>): HeldElements | undefined {
  if (!Function.prototype.toString.call(source[Symbol.iterator]).includes('[native code]')) return undefined;
  if (Array.isArray(source)) return source.constructor?.name === 'Array' ? source.slice() : Array.from(source);
  if (types.isTypedArray(source)) return Uint8Array.prototype.slice.call(source);
  return types.isSet(source) || types.isMap(source) ? Array.from(source) : undefined;
}

function isClosedInterface(source: InputSource): boolean {
  return isEager(source) && 'question' in source && (source as { closed?: boolean }).closed === true;
}

/** A `readline` interface that had closed before its iterator was taken never answers. */
function unlessSilent(step: InputStep | Promise<InputStep>): Promise<InputStep> {
  const message =
    'The input is a readline interface that had given all its lines before the call. Create it right before the ' +
    'call, with no `await` between them.';
  return Promise.race([step, new Promise<never>((_, reject) => setImmediate(reject, new TypeError(message)))]);
}
