// The calls that one driver has open at one replica. They are written to its mailbox, and end when its replies are
// read.

import { BatchingWriter } from '../../common/batching-writer.js';
import { BackendError, describeThrown, TaskCancelledError } from '../../common/errors.js';
import { trace } from '../../common/trace.js';
import type { Engine } from '../../driver/engine.js';
import type { Poller } from '../../driver/poller.js';
import { callsKey, type MethodCall, type ReplicaId } from '../../protocol/actors.js';
import { lengthOf } from '../../protocol/blob.js';
import type { Message } from '../../protocol/messages.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { Outcome } from '../../tasks/driver/objects.js';
import { outcomeOf, type Task } from '../../tasks/driver/task.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { PACKET_MESSAGES, type ToActor, type ToCaller } from '../messages.js';
import type { Lease } from '../store/lease.js';
import { appendPacket, KEPT_PACKETS } from '../store/mailbox.js';
import type { Activator } from './activation.js';
import type { ReplicaReport } from './replica-report.js';

const PACKET_BYTES = 8 * 2 ** 20;

/** What the clients of all the replicas that one driver calls have in common. */
export interface ClientContext {
  engine: Engine;
  session: DriverSession;
  poller: Poller;
  activator: Activator;
  /** Whether this is the driver inside a named actor. */
  isInActor: boolean;
  /** How many calls the driver has made, which gives each its number. */
  callCount: number;
  /** Set once calls that are cancelled here are to be left to run. */
  letsCallsRun: boolean;
}

/** The client of the replica. */
export interface CallsOwner extends ReplicaId {
  /** The lease as it was last read, and when that was. */
  readonly lease: Lease;
  readonly leaseReadAt: number;
  /** Set while the lease is being read for the first of some calls. */
  readonly opening: Promise<void> | undefined;
  onSent(): void;
  /** Whether any call is open, or whether all are paused, may have changed. */
  onStateChange(): void;
  fail(error: unknown, withdraws: boolean): void;
}

interface OutgoingMessage extends Message<ToActor> {
  /** Set once the message is in the mailbox. */
  serial?: number;
}

interface OpenCall {
  task: Task;
  message: OutgoingMessage;
  sentDate: number;
  /** The arguments are held because the actor may still read their blobs after the task is cancelled. */
  inputs: readonly EncodedValue[];
  /** Whether the call is a generator that waits for its reader. */
  isPaused?: boolean;
  onGone?: () => void;
}

export class Calls {
  /** The objects of the refs in the actor's state, which must outlive its activations. */
  keeps: readonly unknown[] = [];
  readonly #context: ClientContext;
  readonly #owner: CallsOwner;
  readonly #report: ReplicaReport;
  readonly #writer: BatchingWriter;
  readonly #open = new Map<number, OpenCall>();
  readonly #unsent: OutgoingMessage[] = [];
  /** The places of this driver's packets, if the backend can forget them. */
  readonly #places: number[] = [];
  #nextPlace = 0;

  constructor(context: ClientContext, owner: CallsOwner, report: ReplicaReport) {
    const { clock, backend } = context.engine;
    this.#context = context;
    this.#owner = owner;
    this.#report = report;
    // The mailbox shares a partition with the lease, whose writes must not be throttled.
    this.#writer = new BatchingWriter(clock, backend.tuning.messageMs / 2, () =>
      this.#writePacket().catch((error: unknown) => {
        this.#unsent.length = 0;
        owner.fail(error, false);
      }),
    );
  }

  get size(): number {
    return this.#open.size;
  }

  get isAnyWritten(): boolean {
    const [first] = this.#open.values();
    return first?.message.serial !== undefined;
  }

  get areAllPaused(): boolean {
    for (const { isPaused } of this.#open.values()) if (!isPaused) return false;
    return true;
  }

  add(task: Task, { method, group, events }: MethodCall): void {
    const call = this.#context.callCount++;
    const inputs = task.inputs as EncodedValue[];
    const head: ToActor = {
      kind: 'call',
      call,
      method,
      group,
      events,
      outlivesCaller: this.#context.isInActor || undefined,
    };
    const message = { head, values: inputs.map(({ entry }) => entry) };
    const open: OpenCall = { task, message, inputs, sentDate: this.#context.engine.clock.date() };
    if (trace.enabled)
      trace('actor %s#%d: sending call %d, %s', this.#owner.actor.id, this.#owner.index, call, task.name);
    this.#open.set(call, open);
    task.transport = { remove() {}, drop: (_, isRecursive) => this.#cancel(call, open, isRecursive) };
    this.#enqueue(message);
    if (this.#open.size === 1) this.#owner.onStateChange();
  }

  /** Writes a message that is no call. */
  post(head: ToActor): void {
    this.#enqueue({ head, values: [] });
    this.#owner.onStateChange();
  }

  /** Resolves once every message is in the mailbox, or writing has failed. */
  flushed(): Promise<void> {
    return this.#writer.flushed();
  }

  /** The actor has finished every call in the packets before this place. */
  forgetBefore(place: number): void {
    const { actor, index } = this.#owner;
    // Forgetting many packets in one write costs hardly more than forgetting one.
    if ((this.#places[0] ?? place) >= place - 2 * KEPT_PACKETS) return;
    while ((this.#places[0] ?? place) < place - KEPT_PACKETS)
      this.#context.engine.backend.records.forget?.([callsKey(actor, index, this.#places.shift() as number)]);
  }

  receive({ head, values }: Message<ToCaller>): void {
    const { engine, session } = this.#context;
    if (head.kind === 'printed') return void this.#report.print(head);
    const entry = values[0] as Buffer;
    const holds = ('holds' in head ? (head.holds ?? []) : []).map((id) => session.table.find(id));
    const adopt = (): EncodedValue => session.scheduler.store.adopt(engine, entry, holds);
    if (head.kind === 'keeps') {
      this.keeps = holds;
      return;
    }
    const open = this.#open.get(head.call);
    if (open === undefined) return;
    const { task } = open;
    open.isPaused = head.kind === 'room' && task.end === undefined;
    if (head.kind === 'generator') task.stream.begin();
    else if (head.kind === 'yield') task.stream.push(adopt());
    else if (head.kind === 'room') {
      task.stream.whenRoom((allowed) => {
        open.isPaused = false;
        this.post({ kind: 'room', call: head.call, allowed });
      });
    } else if (head.kind === 'result' || head.kind === 'failed') {
      const attempts = head.kind === 'result' ? head.attempts : 1;
      const outcome =
        head.kind === 'result' ? outcomeOf(task.name, entry, attempts, adopt) : { error: readEntry(entry, 0) };
      const hasFailed = 'error' in outcome && !(outcome.error instanceof TaskCancelledError);
      const error = hasFailed ? describeThrown(outcome.error) : undefined;
      if (head.ran) this.#report.recordCall(task.name, open.sentDate, head.ran, attempts, error);
      this.#end(head.call, open, outcome);
    }
  }

  /** Fails the calls before this serial. The actor has finished them all, so their replies have been lost. */
  failPassed(floor: number): void {
    for (const [call, open] of this.#open) {
      if ((open.message.serial ?? floor) >= floor) return;
      const message =
        `${open.task.name} or its result was lost in storage, so it may or may not have run. Results are kept for ` +
        "seven days. Check that nothing else changes what is in fanray's bucket, table or folder.";
      this.#end(call, open, { error: new BackendError(message) });
    }
  }

  /** With `withdraws`, the actor is also asked not to run the calls. */
  failAll(error: unknown, withdraws = false): void {
    for (const [call, open] of [...this.#open]) {
      if (withdraws) this.post({ kind: 'cancel', call, isRecursive: true });
      this.#end(call, open, { error });
    }
  }

  #cancel(call: number, open: OpenCall, isRecursive: boolean): Promise<void> | undefined {
    if (this.#context.letsCallsRun && !open.task.stream.isGenerator) return undefined;
    open.isPaused = false;
    this.post({ kind: 'cancel', call, isRecursive });
    return new Promise((resolve) => {
      open.onGone = resolve;
    });
  }

  #end(call: number, { task, onGone }: OpenCall, outcome: Outcome): void {
    if (trace.enabled)
      trace(
        'actor %s#%d: call %d %s',
        this.#owner.actor.id,
        this.#owner.index,
        call,
        'value' in outcome ? 'has its result' : 'has failed',
      );
    this.#open.delete(call);
    if (task.end !== undefined && 'value' in outcome) this.#context.session.scheduler.store.discard(outcome.value);
    task.transport = undefined;
    task.finish(outcome);
    onGone?.();
  }

  #enqueue(message: OutgoingMessage): void {
    if (this.#unsent.push(message) === 1) this.#requestWrite();
  }

  #requestWrite(): void {
    void this.#context.engine.dispatcher.during(this.#writer.request());
  }

  async #writePacket(): Promise<void> {
    const { engine } = this.#context;
    const owner = this.#owner;
    await owner.opening;
    let bytes = 0;
    const last = this.#unsent.findIndex(({ values }, at) => {
      bytes += lengthOf(values);
      return bytes >= PACKET_BYTES || at === PACKET_MESSAGES - 2;
    });
    const messages = this.#unsent.splice(0, last === -1 ? this.#unsent.length : last + 1);
    if (messages.length === 0) return;
    if (this.#unsent.length > 0) this.#requestWrite();
    const from: OutgoingMessage = { head: { kind: 'from', caller: engine.id, seen: owner.lease.commits }, values: [] };
    const taken = (): number => Math.max(this.#nextPlace, owner.lease.read);
    const place = await appendPacket(engine.storage, owner, [from, ...messages], taken, owner.leaseReadAt);
    this.#nextPlace = place + 1;
    if (engine.backend.records.forget !== undefined) this.#places.push(place);
    for (const [at, message] of messages.entries()) message.serial = place * PACKET_MESSAGES + 1 + at;
    owner.onSent();
  }
}
