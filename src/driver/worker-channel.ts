import { Inbox, Outbox } from '../backends/mailbox.js';
import type { AttemptAddress } from '../protocol/addresses.js';
import type { Code } from '../protocol/archive.js';
import type { BatchResults } from '../protocol/batch-blobs.js';
import { BackendError } from '../protocol/errors.js';
import type { ExecutorHead, Message } from '../protocol/mail.js';
import type { Printed } from '../protocol/printed.js';
import { entryOffsets, failureKindAt } from '../protocol/values/entries.js';
import { DamagedData } from '../protocol/version.js';
import type { ReportScope } from '../report/report-scope.js';
import type { WorkerState } from './capacity.js';
import type { Engine } from './engine.js';

const PACKETS_PER_READ = 100;

/** An attempt, as whoever answers its items sees it. */
export interface Caller {
  code: Code;
  depth: number;
  /** What its items start is reported as part of this. */
  reportScope: ReportScope;
  /** Given if all its items count as one caller, as the calls of an actor do. */
  identity?: object;
  /** What the work source gave for the item at a position of the batch. */
  argAt(position: number): unknown;
  reply(message: Message): void;
  setState(workerState: WorkerState): void;
}

/** Answers what the items of one attempt say, and knows what each has started. */
export interface RequestHandler {
  receive(message: Message): void;
  /** An item has ended, for now or for good. Returns what its result needs kept alive. */
  settle(position: number, hasSucceeded: boolean): readonly unknown[] | undefined;
  /** The attempt is over, and the items that have not settled never will. */
  end(): void;
}

export interface WorkerChannelHooks {
  answer(caller: Caller): RequestHandler;
  /** Outcomes that were sent ahead of the rest of their batch. */
  onResults?(results: Omit<BatchResults, 'itemAttempt'>): Promise<void>;
  onPrinted?(printed: Printed): void;
  fail(error: unknown): void;
}

/** The driver's end of the mail of one attempt. */
export class WorkerChannel {
  readonly #engine: Engine;
  readonly #hooks: WorkerChannelHooks;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #handler: RequestHandler;
  /** The executor may read a reply at any time until its attempt ends. */
  readonly #replyBlobs: string[] = [];
  #reading: Promise<void> = Promise.resolve();

  constructor(engine: Engine, attempt: AttemptAddress, caller: Omit<Caller, 'reply'>, hooks: WorkerChannelHooks) {
    const { backend, clock, sweeper, poller } = engine;
    this.#engine = engine;
    this.#hooks = hooks;
    this.#inbox = new Inbox({ attempt, to: 'driver' }, backend, (key) => sweeper.add(key));
    this.#outbox = new Outbox(
      { attempt, to: 'worker' },
      {
        ...backend,
        clock,
        spacingMs: backend.tuning.mailMs,
        onSent: (_, blobKey) => {
          if (blobKey !== undefined) this.#replyBlobs.push(blobKey);
          poller.expectNews();
        },
        onError: hooks.fail,
      },
    );
    this.#handler = hooks.answer({ ...caller, reply: (message) => this.#outbox.post(message) });
  }

  /** The executor has written this many packets. Resolves once they are all acted on. `Infinity` reads all there are. */
  hear(count: number): Promise<void> {
    this.#reading = this.#reading.then(() => this.#engine.dispatcher.during(this.#read(count))).catch(this.#hooks.fail);
    return this.#reading;
  }

  /** Tells the request handler how items ended. Returns, by position, what their results need kept alive. */
  settle({ positions, outcomes }: Omit<BatchResults, 'itemAttempt'>): Map<number, readonly unknown[]> {
    const holds = new Map<number, readonly unknown[]>();
    positions.forEach((position, nth) => {
      const hasSucceeded = failureKindAt(outcomes.bytes, outcomes.offsets[nth] as number) === undefined;
      const held = this.#handler.settle(position, hasSucceeded);
      if (held !== undefined) holds.set(position, held);
    });
    return holds;
  }

  async end(): Promise<void> {
    await this.#reading;
    this.#handler.end();
    await this.#outbox.flushed();
    for (const key of this.#replyBlobs) this.#engine.sweeper.add(key);
    this.#inbox.forget();
    this.#outbox.forget();
  }

  async #read(count: number): Promise<void> {
    try {
      while (this.#inbox.count < count) {
        const messages = await this.#inbox.read(Math.min(count - this.#inbox.count, PACKETS_PER_READ));
        if (messages.length === 0 && count === Number.POSITIVE_INFINITY) return;
        if (messages.length === 0) throw new DamagedData('A message from a worker is missing');
        for (const message of messages) {
          const acting = this.#act(message);
          if (acting !== undefined) await acting;
        }
      }
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      throw new BackendError(
        `${error.message}. Check that nothing else changes what is in fanray's bucket, table or folder.`,
      );
    }
  }

  #act(message: Message): Promise<void> | undefined {
    const head = message.head as ExecutorHead;
    if (head.kind === 'results') {
      const bytes = Buffer.concat(message.values);
      return this.#hooks.onResults?.({
        positions: Uint32Array.from(head.positions),
        outcomes: { bytes, offsets: entryOffsets(bytes) },
      });
    }
    if (head.kind === 'printed') this.#hooks.onPrinted?.(head);
    else this.#handler.receive(message);
    return undefined;
  }
}
