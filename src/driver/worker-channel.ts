// The driver's end of the channel to one invocation. Requests, printed lines and early results come through it.

import { Inbox, Outbox } from '../backends/channel.js';
import type { AttemptAddress } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { BatchResults } from '../protocol/batch-blobs.js';
import { DamagedData, explainDamage } from '../protocol/blob.js';
import type { GrantChange, GrantHead } from '../protocol/grants.js';
import type { ExecutorHead, Message } from '../protocol/messages.js';
import type { Printed } from '../protocol/printed.js';
import { entryOffsets, failureKindAt } from '../protocol/values/entries.js';
import type { ReportScope } from '../report/report-scope.js';
import type { WorkerState } from './capacity.js';
import type { Engine } from './engine.js';
import type { ChannelPosition } from './journal.js';

const PACKETS_PER_READ = 100;

/** An invocation, as the handler of its requests sees it. */
export interface Caller {
  code: Code;
  depth: number;
  /** The work that the invocation's items start is reported as part of this scope. */
  scope: ReportScope;
  /** Given if all the items count as one caller, as the calls of an actor do. */
  identity?: object;
  /** Gives the argument of the item at a position of the batch. */
  argAt?(position: number): unknown;
  /** Given for a map that has `onYield`. Resolves to whether the generator of the item with this argument must stop. */
  checkYields?(values: Promise<unknown[]>, arg: unknown): Promise<boolean>;
  reply(message: Message): void;
  setState?(workerState: WorkerState): void;
}

/** Handles the messages from the items of one invocation, and knows what work each item has started. */
export interface RequestHandler {
  receive(message: Message): void;
  /** An item has ended, for now or for good. Returns the objects that its result needs kept alive. */
  settle(position: number, hasSucceeded: boolean): readonly unknown[] | undefined;
  /** The invocation is over, and the items that have not settled never will. */
  end(): void;
}

export interface ChannelOwner extends Omit<Caller, 'reply'> {
  handleRequests(caller: Caller): RequestHandler;
  /** Takes outcomes that were sent ahead of the rest of their batch. */
  onResults?(results: Omit<BatchResults, 'itemAttempt'>): Promise<void>;
  onPrinted?(printed: Printed): void;
  onGrantMessage?(head: GrantHead): void;
  onRead?(position: ChannelPosition): void;
  /**
   * Given if an earlier driver has read the channel, and may have replied. `giveUp` is called if the items need replies,
   * or if a packet has gone with that driver.
   */
  adopted?: { packetCount: number; giveUp(): void };
  fail(error: unknown): void;
}

export class WorkerChannel {
  readonly #engine: Engine;
  readonly #owner: ChannelOwner;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #handler: RequestHandler;
  /** The executor may read a reply at any time until it ends, so these blobs are deleted only then. */
  readonly #replyBlobs: string[] = [];
  #reading: Promise<void> = Promise.resolve();
  #hasRequests = false;
  #isMuted = false;

  constructor(engine: Engine, attempt: AttemptAddress, owner: ChannelOwner) {
    const { backend, storage, sweeper, poller } = engine;
    this.#engine = engine;
    this.#owner = owner;
    this.#inbox = new Inbox({ attempt, to: 'driver' }, storage, (key) => sweeper.add(key));
    this.#inbox.packetCount = owner.adopted?.packetCount ?? 0;
    this.#outbox = new Outbox({ attempt, to: 'worker' }, storage, {
      spacingMs: backend.tuning.messageMs,
      onSent: (_, blobKey) => {
        if (blobKey !== undefined) this.#replyBlobs.push(blobKey);
        poller.expectChange();
      },
      onError: owner.fail,
    });
    this.#handler = owner.handleRequests({ ...owner, reply: (message) => this.#isMuted || this.#outbox.post(message) });
  }

  /** Reads and acts on the packets up to this count. With `Infinity`, it reads all that there are. */
  receive(packetCount: number): Promise<void> {
    const read = (): Promise<void> => this.#engine.dispatcher.during(this.#read(packetCount));
    const { adopted, fail } = this.#owner;
    this.#reading = this.#reading
      .then(read)
      .catch((error: unknown) =>
        adopted && error instanceof DamagedData ? adopted.giveUp() : fail(explainDamage(error)),
      );
    return this.#reading;
  }

  /**
   * Tells the request handler how items ended. Returns, by position, the objects that their results need kept alive.
   */
  settle({ positions, outcomes }: Omit<BatchResults, 'itemAttempt'>): [number, readonly unknown[]][] {
    const holds: [number, readonly unknown[]][] = [];
    positions.forEach((position, nth) => {
      const hasSucceeded = failureKindAt(outcomes.bytes, outcomes.offsets[nth] as number) === undefined;
      const held = this.#handler.settle(position, hasSucceeded);
      if (held !== undefined) holds.push([position, held]);
    });
    return holds;
  }

  changeGrant(head: GrantChange): void {
    if (this.#owner.adopted === undefined) this.#outbox.post({ head, values: [] });
  }

  /** Ends the channel under an invocation that goes on. Its items must not hear that their work has been cancelled. */
  abandon(): Promise<void> {
    this.#isMuted = true;
    return this.end();
  }

  async end(): Promise<void> {
    await this.#reading;
    this.#handler.end();
    await this.#outbox.flushed();
    for (const key of this.#replyBlobs) this.#engine.sweeper.add(key);
    this.#outbox.forget();
  }

  async #read(packetCount: number): Promise<void> {
    while (this.#inbox.packetCount < packetCount) {
      const messages = await this.#inbox.read(Math.min(packetCount - this.#inbox.packetCount, PACKETS_PER_READ));
      if (messages.length === 0 && packetCount === Number.POSITIVE_INFINITY) return;
      if (messages.length === 0) throw new DamagedData('A message from a worker is missing');
      for (const message of messages) {
        const head = message.head as ExecutorHead;
        if (head.kind === 'results') {
          const bytes = Buffer.concat(message.values);
          const outcomes = { bytes, offsets: entryOffsets(bytes) };
          await this.#owner.onResults?.({ positions: Uint32Array.from(head.positions), outcomes });
        } else if (head.kind === 'printed') this.#owner.onPrinted?.(head);
        else if (head.kind === 'closed' || head.kind === 'freed' || head.kind === 'refused')
          this.#owner.onGrantMessage?.(head);
        else this.#handle(message);
      }
      this.#owner.onRead?.({ packetCount: this.#inbox.packetCount, hasRequests: this.#hasRequests });
    }
  }

  #handle(message: Message): void {
    const isRequest = !['warning', 'interrupted'].includes(message.head.kind);
    this.#hasRequests ||= isRequest;
    if (isRequest && this.#owner.adopted !== undefined) this.#owner.adopted.giveUp();
    else this.#handler.receive(message);
  }
}
