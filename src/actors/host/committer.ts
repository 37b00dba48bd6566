// Gives each call its one outcome, and commits outcomes together with the state that has their effects.

import { storePayload } from '../../backends/payloads.js';
import { BatchingWriter } from '../../common/batching-writer.js';
import { getOrInsert } from '../../common/collections.js';
import { trace } from '../../common/trace.js';
import { homePrefix, nameOfCall, transitPrefix } from '../../protocol/actors.js';
import { encodeBlobPieces, type PayloadRef } from '../../protocol/blob.js';
import { encodePacket, type Message } from '../../protocol/messages.js';
import type { OutputFd, Printed } from '../../protocol/printed.js';
import { failureEntry } from '../../protocol/values/entry-writer.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import { LogBuffer } from '../../worker/log-buffer.js';
import { type CallTiming, PACKET_MESSAGES, type ToCaller } from '../messages.js';
import { archiveReplies, type Lease, type LeaseStatus, type ReplyBatch } from '../store/lease.js';
import type { CallQueue, QueuedCall } from './call-queue.js';
import type { ActivationContext } from './lease-holder.js';
import type { MailboxReader } from './mailbox-reader.js';

/** How many bytes of each kind may travel in the lease row, which every heartbeat writes again. */
const INLINE_LIMITS = { replies: 4096, state: 2048, open: 512 };

/** The activation that a committer belongs to. */
export interface CommitterOwner {
  readonly channel: DriverChannel;
  readonly callQueue: CallQueue;
  readonly reader: MailboxReader;
  /** The serials of the calls that may be running, while those are recorded. */
  readonly trackedCalls: number[] | undefined;
  /** Resolves once all the work that calls have started so far would outlast this executor. */
  flushWork(): Promise<unknown>;
  review(): void;
  fail(error: unknown): void;
}

/** One write of the lease commits all the outcomes that have gathered since the last. */
export class Committer {
  /** The size of the outcomes that are not committed yet. */
  bytes = 0;
  /** How many calls have been given their outcome in this activation. */
  outcomeCount = 0;
  readonly #context: ActivationContext;
  readonly #owner: CommitterOwner;
  readonly #writer: BatchingWriter;
  readonly #logBuffer: LogBuffer;
  /** The calls that have printed since the last outcome, by serial. */
  readonly #printing = new Map<number | undefined, QueuedCall>();
  /** How many commits each caller has read the replies of. */
  readonly #seen = new Map<string, number>();
  /** The executor's name on the timeline. */
  readonly #worker: string | undefined;
  #replies = new Map<string, Message<ToCaller>[]>();
  #changes: Partial<Lease> = {};
  #state: Buffer | undefined;
  #restoring: Promise<unknown> | undefined;
  #deleting: Promise<unknown> | undefined;
  #blobCount = 0;
  #isAbandoned = false;

  constructor(context: ActivationContext, owner: CommitterOwner) {
    const { event, host } = context;
    this.#context = context;
    this.#owner = owner;
    // One row can be written only so often.
    this.#writer = new BatchingWriter(host.clock, event.messageMs.spacing / 2, () => this.#write('awake'));
    this.#logBuffer = new LogBuffer(host.clock, event.messageMs.spacing, (printed) => this.#replyPrinted(printed));
    this.#worker = host.meter?.report().worker;
  }

  nameOf({ method }: QueuedCall): string {
    return nameOfCall(this.#context.event.actor, method);
  }

  /** `entry` is what the method returned, or how it failed. */
  resolve(call: QueuedCall, entry: Buffer, holds?: string[]): void {
    if (!this.#close(call)) return;
    const head: ToCaller = {
      kind: 'result',
      call: call.call,
      attempts: call.crashes + 1,
      holds,
      ran: this.#timing(call),
    };
    this.reply(call.caller, head, entry);
  }

  /** The call's ref rejects with this very error. */
  reject(call: QueuedCall, error: unknown): void {
    if (!this.#close(call)) return;
    const head: ToCaller = { kind: 'failed', call: call.call, ran: this.#timing(call) };
    this.reply(call.caller, head, failureEntry({ kind: 'throw', detail: error }));
  }

  reply(caller: string, head: ToCaller, value?: Buffer): void {
    getOrInsert(this.#replies, caller, () => []).push({ head, values: value ? [value] : [] });
    this.bytes += value?.length ?? 0;
    void this.commit();
  }

  /** Changes fields of the lease, and the actor's state, in the next commit. */
  update(changes: Partial<Lease>, state?: Buffer): void {
    Object.assign(this.#changes, changes);
    this.#state = state ?? this.#state;
    void this.commit();
  }

  print(fd: OutputFd, call: QueuedCall | undefined, bytes: Buffer): void {
    if (call !== undefined) this.#printing.set(call.serial, call);
    this.#logBuffer.add(fd, call?.serial, bytes);
  }

  acknowledge(caller: string, seen: number): void {
    this.#seen.set(caller, seen);
  }

  /** Resolves once all that the committer has been given so far is committed, or never can be. */
  commit(): Promise<void> {
    return this.#writer.request();
  }

  /** Commits nothing until `restoring` is done, because the call queue lacks calls until then. */
  holdDuring(restoring: Promise<void>): Promise<void> {
    this.#restoring = restoring.catch(() => {
      this.#isAbandoned = true;
    });
    return restoring;
  }

  /** Commits what is left, in the write that gives up the lease. */
  async close(status: LeaseStatus): Promise<void> {
    this.#logBuffer.close();
    await this.#writer.flushed();
    await this.#write(status);
    await this.#deleting;
  }

  /** What is not committed by now never will be, and its calls run again. */
  async abandon(): Promise<void> {
    this.#isAbandoned = true;
    this.#logBuffer.close();
    await this.#writer.flushed();
    await this.#deleting;
  }

  /** A call leaves the queue in the same step as its outcome is added, so no commit has only one of the two. */
  #close(call: QueuedCall): boolean {
    if (call.isClosed) return false;
    this.#logBuffer.flush();
    this.#printing.clear();
    this.#owner.callQueue.close(call);
    if (this.outcomeCount++ === 0) this.update({ losses: 0 });
    return true;
  }

  #timing({ method, startedAt, endedAt, events }: QueuedCall): CallTiming | undefined {
    const { event, host } = this.#context;
    if ((events ?? event.actor.events) === false) return undefined;
    if (this.#worker === undefined || method === undefined || startedAt === undefined) return undefined;
    const now = host.clock.now();
    return [this.#worker, Math.round(host.clock.date() - (now - startedAt)), Math.round((endedAt ?? now) - startedAt)];
  }

  /** Each line goes to the driver whose call printed it, and any other to the driver that woke the actor. */
  #replyPrinted({ lines, dropped }: Printed): void {
    const waker = this.#context.event.driver;
    const driverOf = (serial: number | undefined): string | undefined => this.#printing.get(serial)?.caller ?? waker;
    for (const driver of new Set(lines.length > 0 ? lines.map(({ item }) => driverOf(item)) : [waker])) {
      const own = lines.filter(({ item }) => driverOf(item) === driver);
      const methods = Object.fromEntries(own.map(({ item }) => [item, this.#printing.get(item)?.method]));
      if (driver !== undefined) this.reply(driver, { kind: 'printed', lines: own, dropped, methods });
    }
  }

  async #write(status: LeaseStatus): Promise<void> {
    await this.#restoring;
    if (this.#isAbandoned) return;
    const { event, host, holder } = this.#context;
    const { callQueue, reader, trackedCalls: running } = this.#owner;
    // All that goes into the commit is taken in one step, before anything is awaited.
    const { ranges, crashCounts } = callQueue.summary();
    const floor = ranges[0]?.[0] ?? reader.count * PACKET_MESSAGES;
    const changes = { ...this.#changes, read: reader.count, floor, crashCounts, running };
    const spent = reader.takeBlobsBefore(floor);
    const messages = this.#replies;
    const state = this.#state;
    const { bytes } = this;
    this.#replies = new Map();
    this.#changes = {};
    this.#state = undefined;
    const before = holder.lease;
    const isUnread = before.replies?.some(({ caller }) => (this.#seen.get(caller) ?? 0) < before.commits);
    try {
      const [replies, saved, open] = await Promise.all([
        this.#storeReplies(messages),
        state ? this.#storeWithActor(state, 'state') : before.state,
        ranges.length > 0 ? this.#storeWithActor(Buffer.from(JSON.stringify(ranges)), 'open') : undefined,
        messages.size > 0 && isUnread && archiveReplies(host, event, before),
        this.#owner.flushWork(),
      ]);
      const replied = replies.length > 0 ? { replies, commits: before.commits + 1 } : {};
      if (this.#isAbandoned || !(await holder.write({ ...changes, ...replied, state: saved, open }, status))) return;
      if (replies.length > 0)
        trace('actor %s#%d: committed, with %d calls still open', event.actor.id, event.index, callQueue.size);
      this.#delete([...spent, state && before.state?.key, before.open?.key]);
      this.bytes -= bytes;
      // Results have gone out, so further calls are likely.
      reader.expectChange();
      this.#owner.review();
    } catch (error) {
      // A later commit would count these calls as finished, though nobody has their outcomes.
      this.#isAbandoned = true;
      this.#owner.fail(error);
    }
  }

  #storeReplies(byCaller: ReadonlyMap<string, Message<ToCaller>[]>): Promise<ReplyBatch> {
    const { event, host } = this.#context;
    const storing = [...byCaller].map(async ([caller, messages]) => {
      const stored = await this.#owner.channel.storeLarge(messages.flatMap(({ values }) => values));
      let taken = 0;
      const packet = encodePacket(
        messages.map(({ head, values }) => ({ head, values: values.map(() => stored[taken++] as Buffer) })),
      );
      const key = this.#newKey(transitPrefix(event.actor), 'receipt');
      return { caller, payload: await storePayload(host.blobs, packet, key, INLINE_LIMITS.replies / byCaller.size) };
    });
    return Promise.all(storing);
  }

  /** Stores a payload that lasts as long as the actor. */
  #storeWithActor(bytes: Buffer, kind: 'state' | 'open'): Promise<PayloadRef> {
    const key = this.#newKey(homePrefix(this.#context.event.actor), kind);
    return storePayload(this.#context.host.blobs, encodeBlobPieces([bytes]), key, INLINE_LIMITS[kind]);
  }

  #newKey(prefix: string, kind: string): string {
    return `${prefix}${this.#context.holder.id}-${this.#blobCount++}.${kind}`;
  }

  /** A blob that cannot be deleted costs only storage, and is deleted with its actor. */
  #delete(given: readonly (string | undefined)[]): void {
    const keys = given.filter((key) => key !== undefined);
    if (keys.length > 0)
      this.#deleting = Promise.allSettled([this.#deleting, this.#context.host.blobs.delete(keys)]).then(() => {});
  }
}
