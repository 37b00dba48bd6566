import { setMaxListeners } from 'node:events';
import { ByteCache } from '../protocol/byte-cache.js';
import type { Clock } from '../protocol/clock.js';
import { BackendError, FanrayError, TaskCancelledError, TaskTimeoutError } from '../protocol/errors.js';
import type { LocalHead, Message, MessageHead } from '../protocol/mail.js';
import { readEntry } from '../protocol/values/entries.js';
import { type Revive, Stored } from '../protocol/values/handles.js';
import type { Job } from './runner.js';

export interface RunnerContextHost {
  clock: Clock;
  /** Must have delivered the message when it returns. */
  send(message: Message): void;
  /** How much of large values to keep, so as not to ask the executor for them again. */
  cacheBytes: number;
}

/** Where an instance stands among its kind. */
export interface InstancePlace {
  actorId: string | undefined;
  index: number;
  parallelism: number;
}

/** An item that runs calls of its own, as an actor does. */
export interface CallContextProvider {
  /** The call that the running code belongs to, if any. */
  current(): { item: number; attempt: number; readonly signal: AbortSignal } | undefined;
  /** A message that answers no question. */
  hear(message: Message): void;
}

const ALONE: InstancePlace = { actorId: undefined, index: 0, parallelism: 1 };

/** What the code in a runner can know of the item that is running, and its way to the executor and the driver. */
export class RunnerContext {
  readonly clock: Clock;
  place = ALONE;
  callContext: CallContextProvider | undefined;
  readonly #send: RunnerContextHost['send'];
  readonly #objects: ByteCache;
  readonly #asked = new Map<string, (reply: Message) => void>();
  #job: Job | undefined;
  #jobStartedAt = 0;
  #item: number | undefined;
  #itemStartedAt = 0;
  #controller: AbortController | undefined;
  #ids = 0;

  constructor({ clock, send, cacheBytes }: RunnerContextHost) {
    this.clock = clock;
    this.#send = send;
    this.#objects = new ByteCache(cacheBytes);
  }

  get isWaiting(): boolean {
    return this.#asked.size > 0 || this.callContext !== undefined;
  }

  get openRequests(): number {
    return this.#asked.size;
  }

  get isInJob(): boolean {
    return this.#job !== undefined;
  }

  get job(): Job {
    if (this.#job !== undefined) return this.#job;
    throw new FanrayError(
      'A worker can use fanray only while it runs a task or an item: not from the top level of a module, and not ' +
        'from a callback after the function has returned.',
    );
  }

  /** The item or the call that the running code belongs to, where that can be told. */
  get item(): number | undefined {
    return this.callContext === undefined ? this.#item : this.callContext.current()?.item;
  }

  /** When the running item's time is up, by this process's clock. */
  get deadline(): number {
    const { timeoutMs = Number.POSITIVE_INFINITY, remainingMs = Number.POSITIVE_INFINITY } = this.job;
    return Math.min(this.#itemStartedAt + timeoutMs, this.#jobStartedAt + remainingMs);
  }

  /** Items that overlap share one. */
  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.say<LocalHead>({ kind: 'listening' });
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
    }
    return this.#controller.signal;
  }

  beginJob(job: Job): void {
    this.#job = job;
    this.place = ALONE;
    this.#jobStartedAt = this.clock.now();
  }

  /** Without `item`, it overlaps with others, and nothing can tell which of them speaks. */
  beginItem(item: number | undefined, startedAt: number): void {
    this.#item = item;
    this.#itemStartedAt = startedAt;
  }

  /** What an item was still asking when it ended is dropped, or its batch would count as waiting. */
  endItem(): void {
    if (this.#item !== undefined) this.#dropItem();
  }

  endJob(): void {
    this.#dropItem();
    this.#job = this.#item = undefined;
  }

  /** An id that no other job, here or elsewhere, makes. */
  newId(): string {
    return `${this.job.scope}-${this.#ids++}`;
  }

  say<Head extends MessageHead>(head: Head, values: readonly Buffer[] = []): void {
    if (this.job) this.#send({ head: { item: this.item, ...head }, values });
  }

  ask<Reply>(head: MessageHead): Promise<Message<Reply>> {
    const ask = this.newId();
    this.say({ ...head, ask });
    return new Promise<Message>((resolve) => this.#asked.set(ask, resolve)) as Promise<Message<Reply>>;
  }

  hear(message: Message): void {
    const { ask } = message.head;
    if (ask === undefined) return void this.callContext?.hear(message);
    this.#asked.get(ask)?.(message);
    this.#asked.delete(ask);
  }

  abort(cause: 'timeout' | 'stopped'): void {
    this.#controller?.abort(
      cause === 'timeout'
        ? new TaskTimeoutError('It has run for longer than its timeoutMs.')
        : new TaskCancelledError('It was cancelled, or its worker is out of time.'),
    );
  }

  /** The value that a large one's stand-in leads to. Any other is given back. */
  async load(value: unknown, revive: Revive): Promise<unknown> {
    if (!(value instanceof Stored)) return value;
    const { key } = value;
    let entry = this.#objects.get(key);
    if (entry === undefined) {
      const request = { kind: 'fetch', key };
      const { head, values } = await this.ask<{ problem?: string }>(request);
      if (head.problem !== undefined) throw new BackendError(`A worker could not read an object. ${head.problem}.`);
      entry = values[0] as Buffer;
      this.#objects.set(key, entry);
    }
    return readEntry(entry, 0, revive);
  }

  #dropItem(): void {
    this.#controller = undefined;
    if (this.#asked.size === 0) return;
    for (const ask of this.#asked.keys()) this.say({ kind: 'forget', ask });
    this.#asked.clear();
  }
}
