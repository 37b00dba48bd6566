// What the code in a runner knows of the running item, and its way of sending messages to the executor and the driver.

import { setMaxListeners } from 'node:events';
import { readFileSync } from 'node:fs';
import type { Clock } from '../common/clock.js';
import { type ByteCache, byteCache } from '../common/collections.js';
import { BackendError, describeThrown, FanrayError, TaskCancelledError, TaskTimeoutError } from '../common/errors.js';
import { type GrantChange, isGrantChange } from '../protocol/grants.js';
import { decodeObject, type LocalHead, type Message, type MessageHead } from '../protocol/messages.js';
import { readEntry } from '../protocol/values/entries.js';
import { type Revive, Stored } from '../protocol/values/handles.js';
import type { Assignment } from './runner.js';
import { Constants } from './state-copy.js';

/** The place of an actor's replica, or of an instance of a stream's step, among the others. */
export interface InstancePlace {
  actorId: string | undefined;
  index: number;
  parallelism: number;
}

/** An item that runs calls of its own, as an actor does. */
export interface CallContextProvider {
  /** The call that the running code belongs to, if any. */
  current(): { item: number; attempt: number; readonly signal: AbortSignal } | undefined;
  /** Takes a message that is no reply to a request. */
  receive(message: Message): void;
}

const ALONE: InstancePlace = { actorId: undefined, index: 0, parallelism: 1 };

export class RunnerContext {
  constants = new Constants();
  readonly clock: Clock;
  place = ALONE;
  callContext: CallContextProvider | undefined;
  onGrantChange: ((change: GrantChange) => void) | undefined;
  readonly #send: (message: Message) => void;
  readonly #objects: ByteCache;
  readonly #pendingRequests = new Map<string, (reply: Message) => void>();
  #assignment: Assignment | undefined;
  #assignedAt = 0;
  #item: number | undefined;
  #itemStartedAt = 0;
  #controller: AbortController | undefined;
  #ids = 0;

  /**
   * `send` must have delivered its message when it returns. `cacheBytes` is how much of large values to keep, so that
   * the executor need not be asked for them again.
   */
  constructor(clock: Clock, send: (message: Message) => void, cacheBytes = 0) {
    this.clock = clock;
    this.#send = send;
    this.#objects = byteCache(cacheBytes);
  }

  get isWaiting(): boolean {
    return this.#pendingRequests.size > 0 || this.callContext !== undefined;
  }

  get openRequests(): number {
    return this.#pendingRequests.size;
  }

  get hasAssignment(): boolean {
    return this.#assignment !== undefined;
  }

  get assignment(): Assignment {
    if (this.#assignment !== undefined) return this.#assignment;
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
    const { options, remainingMs = Number.POSITIVE_INFINITY } = this.assignment;
    const { timeoutMs = Number.POSITIVE_INFINITY } = options;
    return Math.min(this.#itemStartedAt + timeoutMs, this.#assignedAt + remainingMs);
  }

  /** Items that overlap share one signal. */
  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.notify<LocalHead>({ kind: 'listening' });
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
    }
    return this.#controller.signal;
  }

  beginAssignment(assignment: Assignment): void {
    this.#assignment = assignment;
    this.place = ALONE;
    this.#assignedAt = this.clock.now();
  }

  /** `item` is absent where items overlap, as nothing can tell then which of them sends a message. */
  beginItem(item: number | undefined, startedAt: number): void {
    this.#item = item;
    this.#itemStartedAt = startedAt;
  }

  /** Withdraws the item's open requests, or its batch would count as waiting. */
  endItem(): void {
    if (this.#item !== undefined) this.#dropItem();
  }

  endAssignment(): void {
    this.#dropItem();
    this.#assignment = undefined;
    this.onGrantChange = undefined;
    this.#item = undefined;
  }

  /** Makes an id that is unique over all runners. */
  newId(): string {
    return `${this.assignment.idPrefix}-${this.#ids++}`;
  }

  notify<Head extends MessageHead>(head: Head, values: readonly Buffer[] = []): void {
    if (this.assignment) this.#send({ head: { item: this.item, ...head }, values });
  }

  request<Reply>(head: MessageHead): Promise<Message<Reply>> {
    const requestId = this.newId();
    this.notify({ ...head, requestId });
    return new Promise<Message>((resolve) => this.#pendingRequests.set(requestId, resolve)) as Promise<Message<Reply>>;
  }

  receive(message: Message): void {
    const { requestId } = message.head;
    if (isGrantChange(message.head)) return void this.onGrantChange?.(message.head);
    if (requestId === undefined) return void this.callContext?.receive(message);
    this.#pendingRequests.get(requestId)?.(message);
    this.#pendingRequests.delete(requestId);
  }

  abort(cause: 'timeout' | 'stopped'): void {
    this.#controller?.abort(
      cause === 'timeout'
        ? new TaskTimeoutError('It has run for longer than its timeoutMs.')
        : new TaskCancelledError('It was cancelled, or its worker is out of time.'),
    );
  }

  /** Fetches the large value that a `Stored` stands for. Any other value is returned as it is. */
  async load(value: unknown, revive: Revive): Promise<unknown> {
    if (!(value instanceof Stored)) return value;
    const { key } = value;
    let entry = this.#objects.get(key);
    if (entry === undefined) {
      entry = await this.#fetch(key);
      this.#objects.set(key, entry);
    }
    return readEntry(entry, 0, revive);
  }

  async #fetch(key: string): Promise<Buffer> {
    const request = { kind: 'fetch', key };
    const { head, values } = await this.request<{ problem?: string; path?: string }>(request);
    let { problem } = head;
    try {
      if (problem === undefined)
        return head.path === undefined ? (values[0] as Buffer) : decodeObject(readFileSync(head.path), key);
    } catch (error) {
      problem = describeThrown(error);
    }
    throw new BackendError(`A worker could not read an object. ${problem}.`);
  }

  #dropItem(): void {
    this.#controller = undefined;
    if (this.#pendingRequests.size === 0) return;
    for (const requestId of this.#pendingRequests.keys()) this.notify({ kind: 'forget', requestId });
    this.#pendingRequests.clear();
  }
}
