// Does on the driver what the items of one invocation ask for: it starts their nested work, and replies to their
// requests.

import { getOrInsert } from '../../common/collections.js';
import { FanrayError, TaskCancelledError } from '../../common/errors.js';
import type { Warning } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import type { Caller, RequestHandler } from '../../driver/worker-channel.js';
import type { InputSource } from '../../map/input.js';
import type { MapCall } from '../../map/map-call.js';
import type { MapOptions, SchedulingOptions } from '../../options/map-options.js';
import type { ActorCreation, MethodCall } from '../../protocol/actors.js';
import type { ExecutorHead, Message } from '../../protocol/messages.js';
import { readEntry } from '../../protocol/values/entries.js';
import { failureEntry } from '../../protocol/values/entry-writer.js';
import type { Revive } from '../../protocol/values/handles.js';
import { type FailedReply, pack, type WorkerNotification, type WorkerRequest } from '../messages.js';
import type { ActorClient, RefTarget, Session } from '../session.js';
import { NestedMap, nestedCode } from './nested-work.js';
import { type DriverObject, type ObjectTable, ValueReader } from './objects.js';
import type { Scheduler, TaskSpec } from './scheduler.js';
import { type Cancellable, Task } from './task.js';
import type { EncodedValue } from './value-store.js';

/** What the driver's actor client offers to workers, whose arguments and refs are already the driver's own. */
export interface ActorService extends ActorClient {
  create(creation: ActorCreation, spec: TaskSpec, args: EncodedValue, needs: readonly DriverObject[]): void;
  /** Calls from one `caller` keep their order. `id` is the one that a worker has given to the call's ref. */
  send(call: MethodCall, args: EncodedValue, needs: readonly DriverObject[], caller: object, id?: string): Task;
}

/** The part of a driver's session that its workers' requests need. */
export interface HandlerSession extends Session {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive;
  readonly actors: ActorService;
  /** Returns a function that stops watching, if the task has yet to end. */
  watch(target: RefTarget, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined;
  warn(warning: Warning): void;
  mapOn(spec: TaskSpec, source: InputSource, options: MapOptions): MapCall;
}

interface NestedFunction {
  name: string;
  blob: EncodedValue;
  /** By the JSON of their options. */
  specs: Map<string, TaskSpec>;
}

type RequestHead = (WorkerNotification | WorkerRequest | Extract<ExecutorHead, { kind: 'interrupted' }>) & {
  item?: number;
};

/** One attempt at one item, or all the items of a batch in which they overlap. */
interface Parent {
  task: Task | undefined;
  children: Set<Cancellable>;
  /** The objects of the refs in its result. */
  holds?: DriverObject[];
  /** What it has yielded, if it is an item of a map that has `onYield`. */
  yielded?: Promise<unknown[]>;
}

export class WorkerRequestHandler implements RequestHandler {
  readonly #session: HandlerSession;
  readonly #engine: Engine;
  readonly #caller: Caller;
  readonly #pendingRequests: PendingRequests;
  readonly #parents = new Map<number | undefined, Parent>();
  /** The objects that the worker has made, which it may use until the attempt ends. */
  readonly #made = new Map<string, DriverObject>();
  readonly #functions = new Map<string, NestedFunction>();
  readonly #maps = new Map<string, NestedMap>();
  #hasResults = false;
  #isOver = false;

  constructor(session: HandlerSession, engine: Engine, caller: Caller) {
    this.#session = session;
    this.#engine = engine;
    this.#caller = caller;
    this.#pendingRequests = new PendingRequests(session, caller, this.#maps);
  }

  receive(message: Message): void {
    const { table, scheduler, actors } = this.#session;
    const head = message.head as RequestHead;
    const value = (holds: readonly string[]): EncodedValue =>
      scheduler.store.adopt(this.#engine, message.values[0] as Buffer, this.#find(holds));
    switch (head.kind) {
      case 'code':
        this.#functions.set(head.id, { name: head.name, blob: value(head.holds), specs: new Map() });
        return;
      case 'submit':
        this.#started(
          head,
          scheduler.submit(this.#specOf(head), value(head.holds), this.#find(head.needs), head.id, head.demand),
        );
        return;
      case 'create-actor':
        actors.create(head.creation, this.#specOf(head), value(head.holds), this.#find(head.needs));
        return;
      case 'call-actor': {
        const caller = this.#caller.identity ?? this.#parent(head.item);
        this.#started(head, actors.send(head.call, value(head.holds), this.#find(head.needs), caller, head.id));
        return;
      }
      case 'warning':
        this.#session.warn(head);
        return;
      case 'settled':
        this.settle(head.item as number, head.hasSucceeded);
        return;
      case 'put':
        this.#made.set(head.id, table.create(head.id));
        table.find(head.id).settle({ value: value(head.holds) });
        return;
      case 'release':
        this.#made.delete(head.id);
        return;
      case 'holds':
        this.#parent(head.item).holds = this.#find(head.holds);
        return;
      case 'generator':
        this.#parent(head.item).task?.stream.begin();
        return;
      case 'yield': {
        const { task, children } = this.#parent(head.item);
        task?.stream.push(value(head.holds));
        // The reader now has these refs, and a retry's yields are skipped. So their tasks, and any that they need, go on.
        if (head.holds.length > 0)
          for (const child of children) if (child instanceof Task) child.outlivesFailure = true;
        return;
      }
      case 'yielded': {
        const parent = this.#parent(head.item);
        const earlier = head.from === 0 ? [] : parent.yielded;
        parent.yielded = Promise.all([earlier, this.#readList(value(head.holds))]).then(([a = [], b]) => a.concat(b));
        return;
      }
      case 'check': {
        const { requestId, item } = head;
        void this.#caller
          .checkYields?.(this.#parent(item).yielded as Promise<unknown[]>, this.#caller.argAt?.(item as number))
          .then(
            (stops) =>
              this.#isOver || this.#caller.reply({ head: { ...{ stops }, kind: 'reply', requestId }, values: [] }),
          );
        return;
      }
      case 'map': {
        const spec = this.#specOf(head);
        const map = new NestedMap((source) => this.#session.mapOn(spec, source, head.scheduling));
        this.#maps.set(head.id, map);
        this.#adopt(head.item, map);
        return;
      }
      case 'items': {
        const items = value(head.holds);
        this.#maps.get(head.id)?.add(() => this.#readList(items));
        return;
      }
      case 'end-of-items':
        this.#maps.get(head.id)?.endItems();
        return;
      case 'leave-map':
        void this.#maps.get(head.id)?.cancel(new TaskCancelledError('Its reader left.'));
        this.#maps.delete(head.id);
        return;
      case 'interrupted':
        // The runner has gone, so no reply could be delivered.
        this.#pendingRequests.end();
        for (const position of head.positions) this.#abandon(position);
        return;
      default:
        this.#pendingRequests.receive(head, head.kind === 'room' ? this.#parent(head.item).task : undefined);
    }
  }

  settle(position: number, hasSucceeded: boolean): readonly unknown[] | undefined {
    const parent = this.#parents.get(position);
    this.#hasResults = true;
    if (hasSucceeded) this.#parents.delete(position);
    else this.#abandon(position);
    return parent?.holds;
  }

  end(): void {
    this.#isOver = true;
    this.#pendingRequests.end();
    // Where items overlap, the children of one that failed cannot be told from those whose refs were returned.
    if (this.#hasResults) this.#parents.delete(undefined);
    for (const position of this.#parents.keys()) this.#abandon(position);
    for (const map of this.#maps.values()) void map.cancel(new TaskCancelledError('Its reader has ended.'));
    this.#made.clear();
  }

  #readList(list: EncodedValue): Promise<unknown[]> {
    const { scheduler, revive } = this.#session;
    const decode = (entry: Buffer): unknown[] => readEntry(entry, 0, revive) as unknown[];
    return scheduler.store.read(list, decode).finally(() => scheduler.store.discard(list));
  }

  #find(ids: readonly string[]): DriverObject[] {
    return ids.map((id) => this.#session.table.find(id));
  }

  #parent(position: number | undefined): Parent {
    let parent = this.#parents.get(position);
    if (parent === undefined) {
      const arg = position === undefined ? undefined : this.#caller.argAt?.(position);
      parent = { task: arg instanceof Task ? arg : undefined, children: new Set() };
      if (parent.task !== undefined) parent.task.children = parent.children;
      this.#parents.set(position, parent);
    }
    return parent;
  }

  #adopt(position: number | undefined, child: Cancellable): void {
    const { task, children } = this.#parent(position);
    child.siblings = children;
    children.add(child);
    // The message may have been on its way as the parent was cancelled.
    if (task?.end !== undefined && !task.sparesChildren) void child.cancel(task.end.error as Error);
  }

  /**
   * An item that did not succeed has given its refs to nobody, and makes new ones if it is tried again. So its work is
   * cancelled.
   */
  #abandon(position: number | undefined): void {
    const parent = this.#parents.get(position);
    this.#parents.delete(position);
    if (parent === undefined || parent.task?.sparesChildren) return;
    const reason = new TaskCancelledError('It was cancelled, as the task or item that started it did not succeed.');
    for (const child of parent.children) if (!child.outlivesFailure) void child.cancel(reason);
  }

  #started({ id, item }: { id: string; item?: number }, task: Task): void {
    this.#made.set(id, task.object);
    if (task.end === undefined) this.#adopt(item, task);
  }

  #specOf({ code, scheduling }: { code: string; scheduling: SchedulingOptions }): TaskSpec {
    const { name, blob, specs } = this.#functions.get(code) as NestedFunction;
    const { code: outer, depth, scope: parent } = this.#caller;
    const { store } = this.#session.scheduler;
    const ship: TaskSpec['ship'] = () =>
      store.read(blob, (entry) => nestedCode(outer, name, readEntry(entry, 0) as Buffer, scheduling));
    const make = (): TaskSpec => ({ name, scheduling, depth: depth + 1, parent, ship, holds: blob.holds });
    return getOrInsert(specs, JSON.stringify(scheduling), make);
  }
}

/** A worker that waits for `onYield` keeps its slot, as it goes on at once. */
type WaitingRequest = Exclude<WorkerRequest, { kind: 'check' }>;

interface PendingRequest {
  kind: WorkerRequest['kind'];
  withdraw?: () => void;
}

/**
 * Replies to the requests of one invocation. While a request is open, the invocation is waiting, and gives up its slot.
 */
class PendingRequests {
  readonly #session: HandlerSession;
  readonly #caller: Caller;
  readonly #maps: ReadonlyMap<string, NestedMap>;
  readonly #open = new Map<string, PendingRequest>();
  /** Each reader is kept with the values that it last gave, because the worker may still be fetching their blobs. */
  readonly #readers = new Map<string, { reader: ValueReader; given?: EncodedValue[] }>();
  /** The objects of the refs in the replies. */
  readonly #held = new Set<unknown>();
  #waiting = 0;
  #paused = 0;

  constructor(session: HandlerSession, caller: Caller, maps: ReadonlyMap<string, NestedMap>) {
    this.#session = session;
    this.#caller = caller;
    this.#maps = maps;
  }

  /** `task` is the one that asks for room. */
  receive(head: WaitingRequest | Extract<WorkerNotification, { kind: 'forget' | 'leave-stream' }>, task?: Task): void {
    if (head.kind === 'forget') this.#close(head.requestId)?.withdraw?.();
    else if (head.kind === 'leave-stream') this.#reading(head.id).reader.leave();
    else {
      const pending: PendingRequest = { kind: head.kind };
      this.#open.set(head.requestId, pending);
      this.#count(pending, 1);
      pending.withdraw = this.#answer(head, task);
    }
  }

  end(): void {
    for (const requestId of this.#open.keys()) this.#close(requestId)?.withdraw?.();
    for (const { reader } of this.#readers.values()) reader.leave();
    this.#readers.clear();
  }

  /** Returns a function that withdraws the request, if it can be withdrawn. */
  #answer(request: WaitingRequest, task: Task | undefined): (() => void) | undefined {
    const { table } = this.#session;
    const reply = (head: object = {}, values: readonly Buffer[] = []): void => {
      if (this.#close(request.requestId))
        this.#caller.reply({ head: { ...head, kind: 'reply', requestId: request.requestId }, values });
    };
    const fail = (error: unknown): void =>
      reply({ hasFailed: true } satisfies FailedReply, [failureEntry({ kind: 'throw', detail: error })]);
    const give = (values: readonly EncodedValue[] = []): void =>
      reply(
        {},
        values.map(({ entry }) => entry),
      );
    switch (request.kind) {
      case 'get':
        return table.whenAll(
          request.ids.map((id) => table.find(id)),
          request.timeoutMs,
          (outcome) => {
            if ('error' in outcome) return fail(outcome.error);
            this.#hold(outcome.values);
            give(outcome.values);
          },
        );
      case 'wait':
        return table.whenSome(
          request.ids.map((id) => table.find(id)),
          request.count,
          request.timeoutMs,
          (ready) => reply({ ready }),
        );
      case 'watch':
        return this.#session.watch(table.find(request.id), (failure) => (failure ? fail(failure.error) : reply()));
      case 'room':
        return task?.stream.whenRoom((allowed) => reply({ allowed }));
      case 'cancel':
        this.#session.cancel(table.find(request.id), request.isRecursive).then(() => reply(), fail);
        return undefined;
      case 'administer':
        this.#session.actors
          .administer(request.request)
          .then((answer) => reply({}, [pack(answer, 'the answer').entry]))
          .catch(fail);
        return undefined;
      case 'read': {
        const reading = this.#reading(request.id);
        reading.reader.read().then((values) => {
          reading.given = values;
          this.#hold(values ?? []);
          give(values);
        }, fail);
        return undefined;
      }
      case 'outcomes': {
        const outcomes = this.#maps.get(request.id)?.outcomes() ?? Promise.reject(new FanrayError(ENDED_MAP));
        outcomes.then(({ head, values, holds }) => {
          for (const held of holds) this.#held.add(held);
          reply(head, values);
        }, fail);
        return undefined;
      }
    }
  }

  #hold(values: readonly EncodedValue[]): void {
    for (const { holds } of values) for (const held of holds) this.#held.add(held);
  }

  #reading(id: string): { reader: ValueReader; given?: EncodedValue[] } {
    return getOrInsert(this.#readers, id, () => ({ reader: new ValueReader(this.#session.table.find(id)) }));
  }

  #close(requestId: string): PendingRequest | undefined {
    const pending = this.#open.get(requestId);
    this.#open.delete(requestId);
    if (pending !== undefined) this.#count(pending, -1);
    return pending;
  }

  #count({ kind }: PendingRequest, change: number): void {
    if (kind === 'watch' || kind === 'administer') return;
    if (kind === 'room') this.#paused += change;
    else this.#waiting += change;
    this.#caller.setState?.(this.#waiting > 0 ? 'waiting' : this.#paused > 0 ? 'paused' : 'running');
  }
}

const ENDED_MAP = 'The map has ended with the task that called it. Read a map in the task that calls it.';
