import type { Engine } from '../../driver/engine.js';
import type { Caller, RequestHandler } from '../../driver/worker-channel.js';
import { TaskCancelledError } from '../../protocol/errors.js';
import type { ExecutorHead, Message } from '../../protocol/mail.js';
import { readEntry } from '../../protocol/values/entries.js';
import { warn } from '../../protocol/warnings.js';
import type { Notification, Request } from '../messages.js';
import type { SchedulingOptions } from '../scheduling-options.js';
import type { HandlerSession } from './handler-session.js';
import { nestedCode } from './nested-code.js';
import { NestedMap } from './nested-map.js';
import type { DriverObject } from './objects.js';
import { PendingRequests } from './pending-requests.js';
import type { TaskSpec } from './scheduler.js';
import { Task, type Work } from './task.js';
import type { Value } from './value-store.js';

type RequestHead = (Notification | Request | Extract<ExecutorHead, { kind: 'cut' }>) & { item?: number };

/** One run of one item, or all the items of a batch in which they overlap. */
interface Parent {
  task: Task | undefined;
  children: Set<Work>;
  /** What its result holds refs to. */
  holds?: DriverObject[];
}

/** Does for the items of one attempt what they ask of the driver. */
export class WorkerRequestHandler implements RequestHandler {
  readonly #session: HandlerSession;
  readonly #engine: Engine;
  readonly #caller: Caller;
  readonly #pendingRequests: PendingRequests;
  readonly #parents = new Map<number | undefined, Parent>();
  /** The objects that the worker has made, which it may use until the attempt ends. */
  readonly #made = new Map<string, DriverObject>();
  readonly #functions = new Map<string, { name: string; blob: Value; specs: Map<string, TaskSpec> }>();
  readonly #maps = new Map<string, NestedMap>();
  #hasResults = false;

  constructor(session: HandlerSession, engine: Engine, caller: Caller) {
    this.#session = session;
    this.#engine = engine;
    this.#caller = caller;
    this.#pendingRequests = new PendingRequests(session, caller, this.#maps);
  }

  receive(message: Message): void {
    const { table, scheduler } = this.#session;
    const head = message.head as RequestHead;
    const value = (holds: readonly string[]): Value =>
      scheduler.store.adopt(this.#engine, message.values[0] as Buffer, this.#find(holds));
    switch (head.kind) {
      case 'code':
        this.#functions.set(head.id, { name: head.name, blob: value(head.holds), specs: new Map() });
        return;
      case 'submit': {
        const task = scheduler.submit(this.#route(head), value(head.holds), this.#find(head.needs), head.id);
        this.#made.set(head.id, task.object);
        if (task.end === undefined) this.#adopt(head.item, task);
        return;
      }
      case 'annex': {
        const { request, id, code, scheduling = {} } = head;
        const task = this.#session.actorService?.accept(request, {
          id,
          args: value(head.holds),
          needs: this.#find(head.needs),
          spec: code === undefined ? undefined : this.#route({ code, scheduling }),
          caller: this.#caller.identity ?? this.#parent(head.item),
        });
        if (task !== undefined) this.#made.set(id as string, task.object);
        if (task !== undefined && task.end === undefined) this.#adopt(head.item, task);
        return;
      }
      case 'warning':
        warn(head);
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
      case 'yield':
        this.#parent(head.item).task?.stream.push(value(head.holds));
        return;
      case 'map': {
        const spec = this.#route(head);
        const map = new NestedMap((source) => this.#session.mapOn(spec, source, head.scheduling));
        this.#maps.set(head.id, map);
        this.#adopt(head.item, map);
        return;
      }
      case 'items': {
        const items = value(head.holds);
        const decode = (entry: Buffer): unknown[] => readEntry(entry, 0, this.#session.revive) as unknown[];
        this.#maps
          .get(head.id)
          ?.add(() => scheduler.store.read(items, decode).finally(() => scheduler.store.discard(items)));
        return;
      }
      case 'end-of-items':
        this.#maps.get(head.id)?.endItems();
        return;
      case 'leave-map':
        void this.#maps.get(head.id)?.cancel(new TaskCancelledError('Its reader left.'));
        this.#maps.delete(head.id);
        return;
      case 'cut':
        // The runner has gone, and nobody is left to hear any reply.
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
    this.#pendingRequests.end();
    // Where items overlap, the children of one that failed cannot be told from those whose refs were returned.
    if (this.#hasResults) this.#parents.delete(undefined);
    for (const position of this.#parents.keys()) this.#abandon(position);
    for (const map of this.#maps.values()) void map.cancel(new TaskCancelledError('Its reader has ended.'));
    this.#made.clear();
  }

  #find(ids: readonly string[]): DriverObject[] {
    return ids.map((id) => this.#session.table.find(id));
  }

  #parent(position: number | undefined): Parent {
    let parent = this.#parents.get(position);
    if (parent === undefined) {
      const arg = position === undefined ? undefined : this.#caller.argAt(position);
      parent = { task: arg instanceof Task ? arg : undefined, children: new Set() };
      if (parent.task !== undefined) parent.task.children = parent.children;
      this.#parents.set(position, parent);
    }
    return parent;
  }

  #adopt(position: number | undefined, child: Work): void {
    const { task, children } = this.#parent(position);
    child.family = children;
    children.add(child);
    // The message may have been on its way as the parent was cancelled.
    if (task?.end !== undefined && !task.sparesChildren) void child.cancel(task.end.error as Error);
  }

  /** A run that did not succeed has given its refs to nobody, and if it is tried again it makes new ones. */
  #abandon(position: number | undefined): void {
    const parent = this.#parents.get(position);
    this.#parents.delete(position);
    if (parent === undefined || parent.task?.sparesChildren) return;
    const reason = new TaskCancelledError('It was cancelled, as the task or item that started it did not succeed.');
    for (const child of parent.children) if (!child.outlivesFailure) void child.cancel(reason);
  }

  #route({ code, scheduling }: { code: string; scheduling: SchedulingOptions }): TaskSpec {
    const { name, blob, specs } = this.#functions.get(code) as {
      name: string;
      blob: Value;
      specs: Map<string, TaskSpec>;
    };
    const key = JSON.stringify(scheduling);
    const { code: outer, depth, reportScope: parent } = this.#caller;
    const { store } = this.#session.scheduler;
    const ship: TaskSpec['ship'] = () =>
      store.read(blob, (entry) => nestedCode(outer, name, readEntry(entry, 0) as Buffer, scheduling));
    if (!specs.has(key)) specs.set(key, { name, scheduling, depth: depth + 1, parent, ship, holds: blob.holds });
    return specs.get(key) as TaskSpec;
  }
}
