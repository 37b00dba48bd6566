import type { Engine } from '../../driver/engine.js';
import { BackendError, describeThrown, TaskCancelledError } from '../../protocol/errors.js';
import type { Message } from '../../protocol/mail.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import { outcomeOf } from '../../tasks/driver/outcome.js';
import type { Task } from '../../tasks/driver/task.js';
import type { Value } from '../../tasks/driver/value-store.js';
import type { MethodCall } from '../client.js';
import type { ToActor, ToCaller } from '../messages.js';
import type { OutgoingMessage } from './mailbox-writer.js';
import type { ReplicaReport } from './replica-report.js';

interface Pending {
  task: Task;
  outgoing: OutgoingMessage;
  sentDate: number;
  /** What its arguments lead to, which the actor may still read after the task is cancelled. */
  inputs: readonly Value[];
  /** Its generator waits for a reader. */
  isPaused?: boolean;
  onGone?: () => void;
}

export interface CallsParts {
  engine: Engine;
  session: DriverSession;
  report: ReplicaReport;
  /** Whether this is a named actor's own driver. */
  isInActor: boolean;
  /** Gives a number that no call of this driver has had. */
  nextNumber(): number;
  /** Whether a call that is cancelled here is to be left to run. */
  isLettingGo(): boolean;
  post(outgoing: OutgoingMessage): void;
}

/** The calls that one driver has sent to one replica, until the actor has given their outcomes. */
export class Calls {
  /** The refs in the actor's state, whose objects must outlive its activations. */
  keeps: readonly unknown[] = [];
  readonly #parts: CallsParts;
  readonly #pending = new Map<number, Pending>();

  constructor(parts: CallsParts) {
    this.#parts = parts;
  }

  get size(): number {
    return this.#pending.size;
  }

  get isAnyWritten(): boolean {
    const [first] = this.#pending.values();
    return first?.outgoing.serial !== undefined;
  }

  get areAllPaused(): boolean {
    for (const { isPaused } of this.#pending.values()) if (!isPaused) return false;
    return true;
  }

  add(task: Task, { method, group, events }: MethodCall): void {
    const [call, isKept] = [this.#parts.nextNumber(), this.#parts.isInActor || undefined];
    const inputs = task.inputs as Value[];
    const outgoing: OutgoingMessage = {
      head: { kind: 'call', call, method, group, events, isKept },
      values: inputs.map(({ entry }) => entry),
    };
    const pending: Pending = { task, outgoing, inputs, sentDate: this.#parts.engine.clock.date() };
    this.#pending.set(call, pending);
    task.transport = { remove() {}, drop: (_, isRecursive) => this.#drop(call, pending, isRecursive) };
    this.#parts.post(outgoing);
  }

  receive({ head, values: [entry] }: Message<ToCaller>): void {
    const { engine, session, report } = this.#parts;
    if (head.kind === 'printed') return void report.print(head);
    const { store } = session.scheduler;
    const holds = ('holds' in head ? (head.holds ?? []) : []).map((id) => session.table.find(id));
    if (head.kind === 'keeps') {
      this.keeps = holds;
      return;
    }
    const pending = this.#pending.get(head.call);
    if (pending === undefined) return;
    const { task } = pending;
    pending.isPaused = head.kind === 'room' && task.end === undefined;
    if (head.kind === 'generator') task.stream.begin();
    else if (head.kind === 'yield') task.stream.push(store.adopt(engine, entry as Buffer, holds));
    else if (head.kind === 'room') {
      task.stream.whenRoom((allowed) => {
        pending.isPaused = false;
        this.#say({ kind: 'room', call: head.call, allowed });
      });
    } else if (head.kind === 'result' || head.kind === 'failed') {
      const given =
        head.kind === 'result'
          ? outcomeOf(entry as Buffer, { ...head, engine, store, name: task.name, holds })
          : undefined;
      const outcome = given ?? { error: readEntry(entry as Buffer, 0) };
      const hasFailed = 'error' in outcome && !(outcome.error instanceof TaskCancelledError);
      const error = hasFailed ? describeThrown(outcome.error) : undefined;
      if (head.ran)
        report.recordCall(task.name, pending.sentDate, head.ran, 'attempts' in head ? head.attempts : 1, error);
      this.#end(head.call, pending, outcome);
    }
  }

  /** The actor has no open call before this serial, and all its receipts have been read. */
  failPassed(floor: number): void {
    for (const [call, pending] of this.#pending) {
      if ((pending.outgoing.serial ?? floor) >= floor) return;
      const message =
        `${pending.task.name} or its result was lost in storage, so it may or may not have run. Results are kept for ` +
        "seven days. Check that nothing else changes what is in fanray's bucket, table or folder.";
      this.#end(call, pending, { error: new BackendError(message) });
    }
  }

  /** With `withdraws`, the actor is asked not to run them when it next can. */
  failAll(error: unknown, withdraws = false): void {
    for (const [call, pending] of [...this.#pending]) {
      if (withdraws) this.#say({ kind: 'cancel', call, isRecursive: true });
      this.#end(call, pending, { error });
    }
  }

  #drop(call: number, pending: Pending, isRecursive: boolean): Promise<void> | undefined {
    if (this.#parts.isLettingGo() && !pending.task.stream.isGenerator) return undefined;
    pending.isPaused = false;
    this.#say({ kind: 'cancel', call, isRecursive });
    return new Promise((resolve) => {
      pending.onGone = resolve;
    });
  }

  #end(call: number, { task, onGone }: Pending, outcome: Parameters<Task['finish']>[0]): void {
    this.#pending.delete(call);
    if (task.end !== undefined && 'value' in outcome) this.#parts.session.scheduler.store.discard(outcome.value);
    task.transport = undefined;
    task.finish(outcome);
    onGone?.();
  }

  #say(head: ToActor): void {
    this.#parts.post({ head, values: [] });
  }
}
