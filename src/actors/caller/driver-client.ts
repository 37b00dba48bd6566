import { Poller } from '../../driver/poller.js';
import { describeActor, isDetached } from '../../protocol/actors.js';
import { describeThrown, TaskCancelledError } from '../../protocol/errors.js';
import { warnOfTrouble } from '../../protocol/warnings.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { ActorService, RequestContext } from '../../tasks/driver/actor-service.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import { counted, type TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Task } from '../../tasks/driver/task.js';
import type { Value } from '../../tasks/driver/value-store.js';
import type { RefTarget } from '../../tasks/object-ref.js';
import { packCall } from '../../tasks/packing.js';
import type { SchedulingOptions } from '../../tasks/scheduling-options.js';
import type { PackedCall } from '../../tasks/session.js';
import {
  type ActorClient,
  type Address,
  type AdminRequest,
  type Creation,
  type MethodCall,
  nameOfCall,
} from '../client.js';
import { deathError } from '../store/death.js';
import { destroy } from '../store/registry.js';
import { Activator } from './activator.js';
import { answer } from './admin-requests.js';
import { CallSequencer } from './call-sequencer.js';
import { createActor } from './creation.js';
import { Directory } from './directory.js';
import type { ClientContext } from './replica-client.js';
import { actorReportScope } from './replica-report.js';
import { ReplicaSet } from './replica-set.js';

const ENDED = { reason: 'its driver has ended' };

/** Actors for one driver: its script's, and those of its workers. */
export class DriverActorClient implements ActorClient, ActorService {
  readonly #session: DriverSession;
  readonly #parent: string | undefined;
  readonly #directory = new Directory(() => this.#open());
  readonly #sequencer = new CallSequencer();
  /** Creations that have all they need. Another process cannot find their actors until they are done. */
  readonly #registering = new Set<Promise<unknown>>();
  /** The ids and names of new actors that nobody has called, and so would not hear of their failure. */
  readonly #uncalled = new Set<string | undefined>();
  #clientContext: ClientContext | undefined;
  #isRegistered = false;
  #isLettingGo = false;
  #calls = 0;

  /** `parent` is given if this is the driver inside an actor, whose unnamed actors last as long as that does. */
  constructor(session: DriverSession, parent?: string) {
    this.#session = session;
    this.#parent = parent;
  }

  copy(served: Shippable, scheduling: SchedulingOptions): (creation: Creation, args: PackedCall) => void {
    const spec = this.#session.parts.taskSpec(served, scheduling);
    return (creation, args) =>
      this.#create(creation, { args, needs: this.#session.own(args.needs), spec, caller: this });
  }

  call(invocation: MethodCall, args: PackedCall): RefTarget {
    return this.#call(invocation, { args, needs: this.#session.own(args.needs), caller: this }).object;
  }

  accept(request: unknown, requestContext: RequestContext): Task | undefined {
    const asked = request as Creation | MethodCall;
    return asked.kind === 'call' ? this.#call(asked, requestContext) : void this.#create(asked, requestContext);
  }

  async administer(request: unknown): Promise<unknown> {
    const adminRequest = request as AdminRequest;
    if (adminRequest.kind === 'kill') this.#uncalled.delete(keyOf(adminRequest.address));
    if (adminRequest.kind === 'list') await Promise.all(this.#registering);
    const answering = answer(adminRequest, this.#directory, () => this.#open());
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

  /** The calls that have been sent are not cancelled when this driver ends. */
  letCallsGoOn(): void {
    this.#isLettingGo = true;
  }

  #call(invocation: MethodCall, { id, args, needs, caller }: RequestContext): Task {
    const { address, method } = invocation;
    let found = this.#directory.find(address);
    if (this.#registering.size > 0 && !this.#isOwn(found)) found = this.#afterRegistering(found);
    if (method !== undefined && this.#uncalled.size > 0) this.#uncalled.delete(keyOf(address));
    this.#register();
    const task = this.#sequencer.enter(caller, invocation, found, (onReady) =>
      this.#session.scheduler.admit(nameOfCall(invocation), args, needs, id, onReady),
    );
    task.outlivesFailure = true;
    return counted(actorReportScope(this.#session.parts.host.report.root, address), task);
  }

  #isOwn(found: ReplicaSet | Promise<ReplicaSet>): boolean {
    return (
      found instanceof ReplicaSet && !isDetached(found.actor) && found.actor.driver === this.#clientContext?.engine.id
    );
  }

  /** The call may hold a new actor's handle, which whoever gets it must be able to look up. */
  async #afterRegistering(found: ReplicaSet | Promise<ReplicaSet>): Promise<ReplicaSet> {
    return (await Promise.all([found, ...this.#registering]))[0];
  }

  /** A creation is a task, so that it waits for its refs, keeps the process alive, and is cancelled as any other. */
  #create(creation: Creation, { args, needs, spec }: RequestContext): void {
    const { address } = creation;
    const { scheduler } = this.#session;
    let ready!: { resolve(inputs: readonly Value[]): void; reject(error: unknown): void };
    const readying = new Promise<readonly Value[]>((resolve, reject) => {
      ready = { resolve, reject };
    });
    let isNew = false;
    const creating = this.#directory.create(address, async () => {
      const [inputs, { engine }] = await Promise.all([readying, this.#open()]);
      const parts = { engine, store: scheduler.store, spec: spec as TaskSpec, inputs, parent: this.#parent };
      const created = await engine.dispatcher.during(createActor(creation, parts));
      isNew = created.isNew;
      return created;
    });
    const task = scheduler.admit(nameOfCall({ address }), args, needs, undefined, ({ inputs }) => {
      const registering: Promise<unknown> = Promise.allSettled([creating]).then(() =>
        this.#registering.delete(registering),
      );
      this.#registering.add(registering);
      ready.resolve(inputs as Value[]);
    });
    readying.catch(() => {});
    if (task.end !== undefined) ready.reject(task.end.error);
    else task.watch(() => ready.reject(task.end?.error));
    this.#uncalled.add(keyOf(address));
    this.#register();
    const start = async (replicaSet: ReplicaSet): Promise<void> => {
      if (!isDetached(replicaSet.actor)) replicaSet.holds = [await readying, spec?.holds];
      // A creation that was cancelled too late has still made the actor, which then starts at its first call.
      if (isNew && task.end === undefined)
        await Promise.all(replicaSet.replicas.map(({ index }) => this.#construct(replicaSet, address, index)));
    };
    void creating
      .then(start)
      .catch((error: unknown) => this.#warnIfUnheard(address, error))
      .then(() => {
        this.#uncalled.delete(keyOf(address));
        task.finish({ value: packCall([], '') });
      });
  }

  #construct(replicaSet: ReplicaSet, address: Address, index: number): Promise<void> {
    const invocation: MethodCall = { kind: 'call', address: { ...address, index } };
    return new Promise((resolve, reject) => {
      this.#session.scheduler.admit(nameOfCall(invocation), packCall([], ''), [], undefined, (task) => {
        task.watch(() => (task.end && 'error' in task.end ? reject(task.end.error) : resolve()));
        replicaSet.send(task, invocation);
      });
    });
  }

  #warnIfUnheard(address: Address, error: unknown): void {
    if (!this.#uncalled.has(keyOf(address)) || error instanceof TaskCancelledError) return;
    const message = `The ${describeActor(address)} could not be created. ${describeThrown(error)}`;
    if (this.#clientContext === undefined) warnOfTrouble(message);
    else this.#clientContext.engine.warn(message);
  }

  async #open(): Promise<ClientContext> {
    const session = this.#session;
    const engine = await session.parts.host.engine();
    const { records, tuning } = engine.backend;
    this.#clientContext ??= {
      ...{ engine, session, nextNumber: () => this.#calls++, isLettingGo: () => this.#isLettingGo },
      isInActor: this.#parent !== undefined,
      poller: new Poller(records, { ...tuning, pollMs: tuning.actorPollMs }, engine.clock, engine.id),
      activator: new Activator(engine),
    };
    return this.#clientContext;
  }

  /** From its first use of an actor until it ends, the driver has something to clear up. */
  #register(): void {
    if (this.#isRegistered) return;
    this.#isRegistered = true;
    let settle!: () => void;
    const settled = new Promise<void>((resolve) => {
      settle = resolve;
    });
    const interrupt = (): void => {
      this.#isRegistered = false;
      void this.#end().then(settle);
    };
    this.#session.parts.host.register({ isOver: true, settled, interrupt, onExit() {} });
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
        await destroy(await this.#directory.registry(), actor, ENDED.reason, 'ended').catch(() => {});
      }
      await Promise.all(replicas.map((replica) => replica.close(error)));
    });
    await Promise.all(ending);
    await this.#clientContext?.engine.sweeper.flush();
  }
}

function keyOf({ id, name }: Partial<Address>): string | undefined {
  return name ?? id;
}
