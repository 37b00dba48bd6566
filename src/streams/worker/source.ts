// The worker's side of `stream.source`.

import { types } from 'node:util';
import { deferred } from '../../common/async.js';
import type { Clock } from '../../common/clock.js';
import { FanrayError } from '../../common/errors.js';
import type { Warning } from '../../common/warnings.js';
import { type Frozen, packLists, thaw, weightOf } from '../../protocol/values/list.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { SourceHello, SourceNote, SourceTask } from '../messages.js';
import { freezeElement, packPiece } from '../pieces.js';
import type { StreamSource } from '../types.js';
import { isThenable } from './chain.js';
import { nameOfObject, savesItself } from './operator.js';
import { type Position, PositionTracker, readPosition } from './source-position.js';

const PIECE = { count: 1024, bytes: 2 ** 20 };

/**
 * A checkpoint can be taken only at an element whose state is known. States of up to `each` bytes are sent for every
 * element, up to `all` bytes in one piece. A larger state is sent only for a piece's last element.
 */
const STATE_BYTES = { each: 256, all: 6 * 1024, least: 7 };

/** This much can pile up only if the source does not await `collect`. */
const UNAWAITED_BYTES = 128 * 2 ** 20;

/**
 * A `fetch` may wait with no I/O pending. This timer keeps the runner from taking that for a promise that will never
 * settle.
 */
const KEEP_ALIVE_MS = 10_000;

const DONE = Promise.resolve();

/** Runs one instance of a source class, and yields what it collects, each time with the state that follows that. */
export async function* runSource(
  session: WorkerSession,
  task: SourceTask,
  make: () => StreamSource<unknown>,
  saved: Buffer | undefined,
): AsyncGenerator<Buffer | SourceHello | SourceNote> {
  const { context: runnerContext } = session.channel;
  const source = make();
  const name = nameOfObject(source);
  if (typeof source.fetch !== 'function') throw new TypeError(`stream.source: ${name} has no method \`fetch\``);
  const isResumable = savesItself(source);
  if (task.needsState && !isResumable)
    throw new TypeError(
      `A stream with a checkpoint must be able to resume. Give ${name} saveState() and loadState(state).`,
    );
  const attemptId = runnerContext.newId();
  const context = session.context();
  let closing: Promise<unknown> | undefined;
  const close = (): Promise<unknown> => {
    closing ??= DONE.then(() => source.close?.());
    return closing;
  };
  context.signal.addEventListener('abort', () => void close().catch(() => {}));
  await source.init?.(task.parallelism, task.index);
  await source.open?.({ ...context, isFirst: saved === undefined, isLast: false });
  try {
    const position = saved && readPosition(saved);
    if (position !== undefined)
      await source.loadState?.(thaw(Array.isArray(position.state) ? position.state.slice() : position.state));
    yield { attemptId, isResumable };
    const onGap = (): void => session.channel.notify({ kind: 'warning', ...gapWarning(name) });
    const collector = new SourceCollector(source, new PositionTracker(position, onGap), session, task);
    for (let isEnd = false; !isEnd; ) {
      const { values, states, ...cut } = await collector.next();
      isEnd = cut.isEnd;
      // The end is announced last, as the task is cancelled once the stream is over.
      if (isEnd) await close();
      const piece = packPiece(values);
      yield piece;
      yield packLists([states as unknown as Frozen[]]);
      yield { attemptId, count: values.length, bytes: piece.length, isEnd };
    }
  } finally {
    await close();
  }
}

function gapWarning(name: string): Warning {
  return {
    code: 'FANRAY_STEP_REOPENED',
    message:
      `${name} was resumed from its saved state, and may have lost elements. It advances its position and then collects ` +
      'several elements, so the rest of those were skipped. Advance the position after the last of them.',
  };
}

/** Gathers what a source's `fetch` collects, and pauses `fetch` while a piece is being sent. */
class SourceCollector {
  readonly #source: StreamSource<unknown>;
  readonly #subjects: { value: string; state: string };
  readonly #clock: Clock;
  readonly #task: SourceTask;
  readonly #tracker: PositionTracker;
  #values: Frozen[] = [];
  #bytes = 0;
  #states: Position[] = [];
  #stateBytes = 0;
  #saving: Promise<void> | undefined;
  #ending: { error?: unknown } | undefined;
  #cutAt = Number.NEGATIVE_INFINITY;
  /** Set while `fetch` is held back. */
  #room: { promise: Promise<void>; resolve(): void } | undefined;
  #wake: (() => void) | undefined;

  constructor(source: StreamSource<unknown>, tracker: PositionTracker, session: WorkerSession, task: SourceTask) {
    const name = nameOfObject(source);
    this.#tracker = tracker;
    this.#source = source;
    this.#subjects = { value: `what ${name} collected`, state: `what ${name}.saveState() returned` };
    this.#clock = session.channel.context.clock;
    this.#task = task;
    const fetch = async (): Promise<void> => {
      if (types.isGeneratorObject(await source.fetch((value) => this.#collect(value))))
        throw new TypeError(`${name}.fetch() is a generator. Let it await collect(value) instead of yielding.`);
    };
    DONE.then(fetch).then(
      async () => {
        await this.#saving;
        this.#accept(tracker.end());
        this.#end({});
      },
      (error: unknown) => this.#end({ error }),
    );
  }

  /** Resumes `fetch`, and waits until a piece is due. If `fetch` throws, its earlier elements are returned first. */
  async next(): Promise<{ values: Frozen[]; states: Position[]; isEnd: boolean }> {
    this.#room?.resolve();
    this.#room = undefined;
    while (!this.#isDue || this.#saving !== undefined) {
      const isLingering = this.#values.length > 0 && this.#saving === undefined;
      await new Promise<void>((resolve) => {
        const cancel = this.#clock.after(
          isLingering ? this.#cutAt + this.#task.lingerMs - this.#clock.now() : KEEP_ALIVE_MS,
          resolve,
        );
        this.#wake = () => resolve(cancel());
      });
    }
    const values = this.#values;
    const hasFailed = this.#ending !== undefined && 'error' in this.#ending;
    if (hasFailed && values.length === 0) throw this.#ending?.error;
    this.#values = [];
    this.#bytes = 0;
    this.#cutAt = this.#clock.now();
    const states = this.#states.length === values.length ? this.#states : this.#states.slice(-1);
    this.#states = [];
    this.#stateBytes = 0;
    return { values, states, isEnd: this.#ending !== undefined && !hasFailed };
  }

  get #isDue(): boolean {
    const { length } = this.#values;
    if (this.#ending !== undefined || length >= PIECE.count || this.#bytes >= PIECE.bytes) return true;
    if (length >= (this.#task.epochSize ?? PIECE.count) || this.#stateBytes >= STATE_BYTES.all) return true;
    return length > 0 && this.#clock.now() - this.#cutAt >= this.#task.lingerMs;
  }

  /** The state is saved at every element, because the next may not come for a long time and no other moment is safe. */
  #collect(value: unknown): Promise<void> {
    try {
      if (this.#ending !== undefined)
        throw (
          this.#ending.error ?? new FanrayError('collect() was called after fetch() had returned, which ends a source.')
        );
      if (this.#bytes > UNAWAITED_BYTES && this.#values.length > 1)
        throw new FanrayError('A source has run far ahead of its stream. Await each call of collect().');
      const frozen = freezeElement(value, this.#subjects.value);
      const state = this.#source.saveState?.();
      if (isThenable(state)) this.#saveLater(frozen, state);
      else if (this.#source.saveState) this.#keep(frozen, state);
      else this.#push(frozen);
    } catch (error) {
      this.#end({ error });
      throw error;
    }
    return this.#saving?.then(() => this.#holdBack()) ?? this.#holdBack();
  }

  #keep(element: Frozen, state: unknown): void {
    if (this.#ending === undefined)
      this.#accept(this.#tracker.add(element, freezeElement(state, this.#subjects.state)));
  }

  #accept(collected: readonly [Frozen, Position][]): void {
    for (const [element, position] of collected) {
      const bytes = weightOf(position[1]);
      if (bytes > STATE_BYTES.each) this.#states = [];
      else this.#stateBytes += Math.max(bytes, STATE_BYTES.least);
      this.#states.push(position);
      this.#push(element);
    }
  }

  #push(element: Frozen): void {
    this.#bytes += weightOf(element);
    if (this.#values.push(element) === 1) this.#wake?.();
  }

  #saveLater(element: Frozen, state: PromiseLike<unknown>): void {
    const saving: Promise<void> = Promise.all([state, this.#saving])
      .then(([awaited]) => this.#keep(element, awaited))
      .catch((error: unknown) => {
        this.#ending = { error };
      })
      .then(() => {
        if (this.#saving === saving) this.#saving = undefined;
        if (this.#values.length <= 1 || this.#isDue) this.#wake?.();
      });
    this.#saving = saving;
  }

  #holdBack(): Promise<void> {
    if (this.#room === undefined && this.#isDue) {
      this.#room = deferred();
      this.#wake?.();
    }
    return this.#room?.promise ?? DONE;
  }

  #end(ending: { error?: unknown }): void {
    this.#ending ??= ending;
    this.#wake?.();
  }
}
