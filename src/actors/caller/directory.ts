// Finds, creates and kills the actors that a driver's handles stand for.

import type { TimedStorage } from '../../backends/ports.js';
import { getOrInsert } from '../../common/collections.js';
import { ActorDiedError, FanrayError, quote, SerializationError } from '../../common/errors.js';
import {
  type ActorAddress,
  type ActorInfo,
  type AdminRequest,
  describeActor,
  isDetached,
  type MethodCall,
  type Registration,
  type ReplicaId,
} from '../../protocol/actors.js';
import { DamagedData } from '../../protocol/blob.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { Task } from '../../tasks/driver/task.js';
import { fetchCode, fetchDefinition } from '../store/definition.js';
import { deathError, fetchState, readLease } from '../store/lease.js';
import { destroy, holderOf, lookUp, readActors } from '../store/registry.js';
import type { ClientContext } from './calls.js';
import { type KnownActor, ReplicaClient } from './replica-client.js';

/** This many of the actors that were killed last can still say so, and be listed on this machine. */
const KEPT_KILLED = 32;

/** Requests about one name are carried out in the order in which they were made. */
export class Directory {
  readonly replicaSets = new Map<string, ReplicaSet>();
  readonly #context: () => Promise<ClientContext>;
  /** The actors that handles without an id stand for. */
  readonly #named = new Map<string, ReplicaSet>();
  /** By id, the actors that are being created or looked up, and those whose creation has failed. */
  readonly #coming = new Map<string, Promise<ReplicaSet>>();
  /** By name, the last request that is not done yet. */
  readonly #turns = new Map<string, Promise<unknown>>();
  readonly #finding = new Map<string, Promise<ReplicaSet>>();
  readonly #killed = new Set<ReplicaSet>();

  constructor(context: () => Promise<ClientContext>) {
    this.#context = context;
  }

  find(address: Partial<ActorAddress>): ReplicaSet | Promise<ReplicaSet> {
    const { id, name = '' } = address;
    if (id !== undefined)
      return this.replicaSets.get(id) ?? this.#coming.get(id) ?? this.#expect(id, this.#lookUp(address), true);
    const known = this.#turns.has(name) ? this.#finding.get(name) : this.#named.get(name);
    if (known instanceof Promise || known?.isDead === false) return known;
    const finding = this.#byName(name).catch((error: unknown) => {
      throw error instanceof NoSuchActor
        ? new ActorDiedError(
            `The ${describeActor(address)} is dead: it no longer exists. It was killed, or its folder or stack was removed.`,
          )
        : error;
    });
    this.#finding.set(name, finding);
    return finding;
  }

  /** Looks a name up afresh. */
  #byName(name: string): Promise<ReplicaSet> {
    return this.#inTurn(name, async () => {
      const holder = await holderOf((await this.#context()).engine.storage, name);
      if (holder !== undefined) return this.#add({ actor: holder });
      throw new NoSuchActor(`There is no actor named ${quote(name)}. listActors() and \`fanray ls actors\` list them.`);
    });
  }

  /** Calls through the handle wait for `create`, and reject if it does. */
  create({ id, name }: ActorAddress, create: () => Promise<KnownActor>): Promise<ReplicaSet> {
    const creating = this.#inTurn(name, async () => this.#add(await create()));
    if (name !== undefined && id === undefined) this.#finding.set(name, creating);
    return id === undefined ? creating : this.#expect(id, creating, false);
  }

  #inTurn<T>(name: string | undefined, work: () => Promise<T>): Promise<T> {
    if (name === undefined) return work();
    const working = (this.#turns.get(name) ?? Promise.resolve()).then(work);
    const turn = Promise.allSettled([working]).then(() => {
      if (this.#turns.get(name) !== turn) return;
      this.#turns.delete(name);
      this.#finding.delete(name);
    });
    this.#turns.set(name, turn);
    this.#finding.delete(name);
    return working;
  }

  /** Does what `getActor`, `kill`, `listActors` and `savedState` ask for. */
  async administer(request: AdminRequest): Promise<unknown> {
    if (request.kind === 'find') {
      const { id, name, className, replicas } = (await this.#byName(request.name)).actor;
      return { id, name, className, replicas } satisfies ActorAddress;
    }
    if (request.kind === 'kill') return this.#kill(request.address);
    const { engine, session } = await this.#context();
    if (request.kind === 'list')
      return (await readActors(engine.backend, engine.id, engine.warn)).map(({ actor: _, ...info }): ActorInfo => info);
    const { actor } = await this.find(request.address);
    if (actor.replicas > 1 && request.address.index === undefined)
      throw new TypeError(
        `savedState: the ${describeActor(actor)} has ${actor.replicas} replicas, each with its own state. Pass one of replicasOf(handle).`,
      );
    return readState(engine.storage, { actor, index: request.address.index ?? 0 }, session.revive);
  }

  async #kill(address: Partial<ActorAddress>): Promise<void> {
    const finding = Promise.resolve(this.find(address));
    finding.catch(() => {});
    await this.#inTurn(address.name, async () => {
      const found = await finding.catch((error: unknown) => {
        if (!(error instanceof ActorDiedError)) throw error;
      });
      if (found === undefined) return;
      const { engine, poller } = await this.#context();
      await destroy(engine.storage, found.actor, KILLED.reason);
      for (const replica of found.replicas) replica.death ??= deathError(found.actor, KILLED);
      found.holds = undefined;
      this.#rememberKilled(found);
      poller.hint();
    });
  }

  /** Keeps nothing of the actors that were killed long ago. A later call finds in the registry that they are dead. */
  #rememberKilled(killed: ReplicaSet): void {
    this.#killed.add(killed);
    for (const replicaSet of [...this.#killed].slice(0, -KEPT_KILLED)) {
      if (!replicaSet.replicas.every(({ isIdle }) => isIdle)) continue;
      const { id, name = '' } = replicaSet.actor;
      this.#killed.delete(replicaSet);
      this.replicaSets.delete(id);
      if (this.#named.get(name) === replicaSet) this.#named.delete(name);
      for (const replica of replicaSet.replicas) replica.forgetRows();
    }
  }

  #expect(id: string, coming: Promise<ReplicaSet>, mayBeRetried: boolean): Promise<ReplicaSet> {
    const forget = (): boolean => this.#coming.delete(id);
    this.#coming.set(id, coming);
    coming.then(forget, () => mayBeRetried && forget());
    return coming;
  }

  async #lookUp(address: Partial<ActorAddress>): Promise<ReplicaSet> {
    const registry = (await this.#context()).engine.storage;
    const found = await lookUp(registry, address);
    if (found?.isLive && found.actor.id === address.id) return this.#add(await this.#learn(registry, found.actor));
    const why = address.name === undefined ? 'it was killed, or has ended with its driver' : 'it was killed';
    throw new ActorDiedError(`The ${describeActor(address)} is dead: ${why}.`);
  }

  /** The driver that wakes an unnamed actor schedules the actor's tasks, and so needs its code. */
  async #learn({ blobs }: TimedStorage, actor: Registration): Promise<KnownActor> {
    if (isDetached(actor)) return { actor };
    const definition = await fetchDefinition(blobs, actor);
    return { actor, nested: { code: await fetchCode(blobs, actor, definition), depth: definition.depth } };
  }

  async #add(known: KnownActor): Promise<ReplicaSet> {
    const context = await this.#context();
    const { id, name } = known.actor;
    const replicaSet = getOrInsert(this.replicaSets, id, () => new ReplicaSet(context, known));
    if (name !== undefined) this.#named.set(name, replicaSet);
    return replicaSet;
  }
}

class NoSuchActor extends FanrayError {}

/** One actor as a driver knows it: a client for each replica. */
export class ReplicaSet {
  readonly actor: Registration;
  readonly replicas: readonly ReplicaClient[];
  /**
   * The objects of the refs in the constructor's arguments and in the code, which the actor may need again at any time.
   */
  holds: unknown;
  #turn = 0;

  constructor(context: ClientContext, known: KnownActor) {
    this.actor = known.actor;
    this.replicas = Array.from(
      { length: known.actor.replicas },
      (_, index) => new ReplicaClient(context, known, index),
    );
  }

  get isDead(): boolean {
    return this.replicas.every(({ death }) => death !== undefined);
  }

  send(task: Task, call: MethodCall): void {
    const { index } = call.address;
    const replica = index === undefined ? this.#leastBusy() : this.replicas[index];
    if (replica === undefined) {
      const message = `The ${describeActor(this.actor)} has ${this.replicas.length} replicas, and none with the index ${index}. Take its handle from getActor().`;
      task.finish({ error: new RangeError(message) });
    } else if (isDetached(this.actor) && task.inputs?.some(({ holds }) => holds.length > 0)) {
      task.finish({ error: refsRefused(`The arguments of ${task.name} hold`) });
    } else replica.send(task, call);
  }

  /** Equally busy replicas take turns. A dead replica is chosen only if all are dead. */
  #leastBusy(): ReplicaClient {
    const { replicas } = this;
    const loadOf = ({ death, load }: ReplicaClient): number => (death ? Number.POSITIVE_INFINITY : load);
    let best = replicas[this.#turn] as ReplicaClient;
    for (let step = 1; step < replicas.length; step++) {
      const replica = replicas[(this.#turn + step) % replicas.length] as ReplicaClient;
      if (loadOf(replica) < loadOf(best)) best = replica;
    }
    this.#turn = (best.index + 1) % replicas.length;
    return best;
  }
}

export function refsRefused(subject: string): SerializationError {
  return new SerializationError(
    `${subject} an object ref, which ends with its driver, but the actor outlives drivers. Pass the ref as an ` +
      'argument by itself, or await it first.',
  );
}

const KILLED = { reason: 'it was killed by kill()' };

async function readState(
  { records, blobs }: TimedStorage,
  { actor, index }: ReplicaId,
  revive: Revive,
): Promise<unknown> {
  for (let failedKey: string | undefined | null = null; ; ) {
    const { status, lease } = await readLease(records, actor, index);
    try {
      const entry = await fetchState(blobs, lease);
      if (entry !== undefined) return (readEntry(entry, 0, revive) as unknown[])[0];
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      // A commit may have just replaced the state. The state is damaged only if the same blob fails twice.
      if (lease.state?.key === failedKey) throw new ActorDiedError(`${error.message}.`);
      failedKey = lease.state?.key;
      continue;
    }
    if (status === 'dead') throw deathError(actor, lease);
    throw new FanrayError(
      `The ${describeActor(actor)} has no state yet, as its constructor has not finished. Await a call first.`,
    );
  }
}
