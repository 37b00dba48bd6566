// The actor client of a driver, which creates and calls actors for its script and for its workers.

import { deferred } from '../../common/async.js';
import { describeThrown, TaskCancelledError } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import { Poller } from '../../driver/poller.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import {
  type ActorAddress,
  type ActorCreation,
  type AdminRequest,
  describeActor,
  isDetached,
  type MethodCall,
  nameOfCall,
} from '../../protocol/actors.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import type { DriverObject } from '../../tasks/driver/objects.js';
import { counted, type TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Task } from '../../tasks/driver/task.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { ActorService } from '../../tasks/driver/worker-requests.js';
import { packCall } from '../../tasks/messages.js';
import type { PackedCall, RefTarget } from '../../tasks/session.js';
import { deathError } from '../store/lease.js';
import { destroy } from '../store/registry.js';
import { Activator } from './activation.js';
import type { ClientContext } from './calls.js';
import { createActor } from './creation.js';
import { Directory, ReplicaSet } from './directory.js';
import { actorReportScope } from './replica-report.js';

const ENDED = { reason: 'its driver has ended' };

export class DriverActorClient implements ActorService {
  readonly #session: DriverSession;
  readonly #parent: string | undefined;
  readonly #directory = new Directory(() => this.#open());
  readonly #sequencer = new CallSequencer();
  /** The creations whose arguments are ready. Another process cannot find their actors until they are done. */
  readonly #registering = new Set<Promise<unknown>>();
  /**
   * The ids and names of new actors that nobody has called. Nobody would learn that creating one has failed, so that
   * draws a warning.
   */
  readonly #uncalled = new Set<string | undefined>();
  #context: ClientContext | undefined;
  #isRegistered = false;

  /** `parent` is given if this is the driver inside an actor, whose unnamed actors last as long as that does. */
  constructor(session: DriverSession, parent?: string) {
    this.#session = session;
    this.#parent = parent;
  }

  snapshot(served: Shippable, scheduling: SchedulingOptions): (creation: ActorCreation, args: PackedCall) => void {
    const spec = this.#session.parts.taskSpec(served, scheduling);
    return (creation, args) => this.create(creation, spec, args, this.#session.own(args.needs));
  }

  call(call: MethodCall, args: PackedCall): RefTarget {
    return this.send(call, args, this.#session.own(args.needs), this).object;
  }

  async administer(request: AdminRequest): Promise<unknown> {
    if (request.kind === 'kill') this.#uncalled.delete(keyOf(request.address));
    if (request.kind === 'list') await Promise.all(this.#registering);
    const answering = this.#directory.administer(request);
    return (await this.#open()).engine.dispatcher.during(answering);
  }

  /** Resolves once the actors created so far exist, and the calls that wait for no ref are in their mailboxes. */
  async flushed(): Promise<void> {
    await Promise.all(this.#registering);
    await this.#sequencer.passed();
    await Promise.all(
      [...this.#directory.replicaSets.values()].flatMap(({ replicas }) => replicas.map((replica) => replica.flushed())),
    );
  }

  /** From now on, the calls that have been sent are not cancelled when this driver ends. */
  letCallsRun(): void {
    if (this.#context !== undefined) this.#context.letsCallsRun = true;
  }

  send(call: MethodCall, args: EncodedValue, needs: readonly DriverObject[], caller: object, id?: string): Task {
    const { address, method } = call;
    let found = this.#directory.find(address);
    if (this.#registering.size > 0 && !this.#isOwn(found)) found = this.#afterRegistering(found);
    if (method !== undefined && this.#uncalled.size > 0) this.#uncalled.delete(keyOf(address));
    this.#register();
    const task = this.#sequencer.enter(caller, call, found, (onReady) =>
      this.#session.scheduler.admit(nameOfCall(call.address, call.method), args, needs, id, onReady),
    );
    task.outlivesFailure = true;
    return counted(actorReportScope(this.#session.parts.host.report.root, address), task);
  }

  #isOwn(found: ReplicaSet | Promise<ReplicaSet>): boolean {
    return found instanceof ReplicaSet && !isDetached(found.actor) && found.actor.driver === this.#context?.engine.id;
  }

  /** The call may hold a new actor's handle, which whoever gets it must be able to look up. */
  async #afterRegistering(found: ReplicaSet | Promise<ReplicaSet>): Promise<ReplicaSet> {
    return (await Promise.all([found, ...this.#registering]))[0];
  }

  /** A creation is a task, so that it waits for its refs, keeps the process alive, and is cancelled as any other. */
  create(creation: ActorCreation, spec: TaskSpec, args: EncodedValue, needs: readonly DriverObject[]): void {
    const { address } = creation;
    const { scheduler } = this.#session;
    const ready = deferred<readonly EncodedValue[]>();
    let isNew = false;
    const creating = this.#directory.create(address, async () => {
      const [inputs, context] = await Promise.all([ready.promise, this.#open()]);
      const created = await context.engine.dispatcher.during(
        createActor(context, creation, spec, inputs, this.#parent),
      );
      isNew = created.isNew;
      return created;
    });
    const task = scheduler.admit(nameOfCall(address), args, needs, undefined, ({ inputs }) => {
      const registering: Promise<unknown> = Promise.allSettled([creating]).then(() =>
        this.#registering.delete(registering),
      );
      this.#registering.add(registering);
      ready.resolve(inputs as EncodedValue[]);
    });
    ready.promise.catch(() => {});
    if (task.end !== undefined) ready.reject(task.end.error);
    else task.watch(() => ready.reject(task.end?.error));
    this.#uncalled.add(keyOf(address));
    this.#register();
    const start = async (replicaSet: ReplicaSet): Promise<void> => {
      if (!isDetached(replicaSet.actor)) replicaSet.holds = [await ready.promise, spec.holds];
      // A creation that was cancelled too late has still made the actor, which then starts at its first call.
      if (isNew && task.end === undefined)
        await Promise.all(replicaSet.replicas.map(({ index }) => this.#construct(replicaSet, address, index)));
    };
    void creating
      .then(start)
      .catch((error: unknown) => this.#warnIfUncalled(address, error))
      .then(() => {
        this.#uncalled.delete(keyOf(address));
        task.finish({ value: packCall([], '') });
      });
  }

  #construct(replicaSet: ReplicaSet, address: ActorAddress, index: number): Promise<void> {
    const call: MethodCall = { kind: 'call', address: { ...address, index } };
    return new Promise((resolve, reject) => {
      this.#session.scheduler.admit(nameOfCall(call.address, call.method), packCall([], ''), [], undefined, (task) => {
        task.watch(() => (task.end && 'error' in task.end ? reject(task.end.error) : resolve()));
        replicaSet.send(task, call);
      });
    });
  }

  #warnIfUncalled(address: ActorAddress, error: unknown): void {
    if (!this.#uncalled.has(keyOf(address)) || error instanceof TaskCancelledError) return;
    const message = `The ${describeActor(address)} could not be created. ${describeThrown(error)}`;
    if (this.#context === undefined) warnOfTrouble(message);
    else this.#context.engine.warn(message);
  }

  async #open(): Promise<ClientContext> {
    const session = this.#session;
    const engine = await session.parts.host.engine();
    const { records, tuning } = engine.backend;
    this.#context ??= {
      engine,
      session,
      callCount: 0,
      letsCallsRun: false,
      isInActor: this.#parent !== undefined,
      poller: new Poller(records, { ...tuning, pollMs: tuning.actorPollMs }, engine.clock, engine.id),
      activator: new Activator(engine),
    };
    return this.#context;
  }

  /** From its first use of an actor until it ends, the driver has something to clear up. */
  #register(): void {
    if (this.#isRegistered) return;
    this.#isRegistered = true;
    const ended = deferred();
    const interrupt = (): void => {
      this.#isRegistered = false;
      void this.#end().then(ended.resolve);
    };
    this.#session.parts.host.register({ isOver: true, settled: ended.promise, interrupt, onExit() {} });
  }

  async #end(): Promise<void> {
    await Promise.all(this.#registering);
    const ending = [...this.#directory.replicaSets.values()].map(async (replicaSet) => {
      const { actor, replicas } = replicaSet;
      const error = this.#isOwn(replicaSet)
        ? deathError(actor, ENDED)
        : new TaskCancelledError('The driver has ended.');
      if (this.#isOwn(replicaSet)) {
        for (const replica of replicas) replica.death ??= error;
        // What cannot be deleted expires.
        await destroy((await this.#open()).engine.storage, actor, ENDED.reason, 'ended').catch(() => {});
      }
      await Promise.all(replicas.map((replica) => replica.close(error)));
    });
    await Promise.all(ending);
    await this.#context?.engine.sweeper.flush();
  }
}

function keyOf({ id, name }: Partial<ActorAddress>): string | undefined {
  return name ?? id;
}

interface Waiting {
  task: Task;
  call: MethodCall;
  replicaSet: ReplicaSet | undefined;
}

/** Keeps each caller's calls to an actor in order, while some wait for their refs or for the actor to be found. */
class CallSequencer {
  readonly #queues = new WeakMap<object, Map<string, Set<Waiting>>>();
  readonly #finding = new Set<Promise<unknown>>();

  /** `admit` makes the call's task, and calls back once its refs are ready. */
  enter(
    caller: object,
    call: MethodCall,
    found: ReplicaSet | Promise<ReplicaSet>,
    admit: (onReady: () => void) => Task,
  ): Task {
    const { id, name, index } = call.address;
    const key = `${index} ${name ?? id}`;
    const queues = this.#queues.get(caller) ?? new Map<string, Set<Waiting>>();
    const pass = (): void => {
      const queue = queues.get(key) ?? new Set();
      for (const waiting of queue) {
        const { task, replicaSet } = waiting;
        if (task.end === undefined && (task.inputs === undefined || replicaSet === undefined)) return;
        queue.delete(waiting);
        if (task.end === undefined) replicaSet?.send(task, waiting.call);
      }
      if (queues.get(key) === queue) queues.delete(key);
    };
    const task = admit(() => queues.has(key) && pass());
    const replicaSet = found instanceof Promise ? undefined : found;
    if (replicaSet !== undefined && task.inputs !== undefined && !queues.has(key)) replicaSet.send(task, call);
    else if (task.end !== undefined) Promise.resolve(found).catch(() => {});
    else {
      const waiting = { task, call, replicaSet };
      this.#queues.set(caller, queues.set(key, (queues.get(key) ?? new Set()).add(waiting)));
      task.watch(pass);
      if (found instanceof Promise) this.#await(found, waiting, pass);
    }
    return task;
  }

  /** Resolves once the calls that wait only for their actor have been passed on. */
  passed(): Promise<unknown> {
    return Promise.all(this.#finding);
  }

  #await(found: Promise<ReplicaSet>, waiting: Waiting, pass: () => void): void {
    const onFound = (replicaSet: ReplicaSet): void => {
      waiting.replicaSet = replicaSet;
      pass();
    };
    const finding: Promise<unknown> = found
      .then(onFound, (error: unknown) => waiting.task.finish({ error }))
      .then(() => this.#finding.delete(finding));
    this.#finding.add(finding);
  }
}
