import { describeActor, isDetached, type Registration } from '../../protocol/actors.js';
import { ActorDiedError, FanrayError, quote } from '../../protocol/errors.js';
import type { Address } from '../client.js';
import { fetchCode, fetchDefinition } from '../store/definition.js';
import { holderOf, lookUp, type Registry } from '../store/registry.js';
import type { ClientContext, KnownActor } from './replica-client.js';
import { ReplicaSet } from './replica-set.js';

/** So many of the latest actors that were killed can still say that they were, and be listed on this machine. */
const KEPT_KILLED = 32;

/** Finds the actors that addresses stand for. What is asked about one name is done in the order of asking. */
export class Directory {
  readonly replicaSets = new Map<string, ReplicaSet>();
  readonly #clientContext: () => Promise<ClientContext>;
  /** What a handle without an id stands for. */
  readonly #named = new Map<string, ReplicaSet>();
  /** By id, the actors that are being created or looked up, and those whose creation has failed. */
  readonly #coming = new Map<string, Promise<ReplicaSet>>();
  /** By name, the last thing that was asked and is not done yet. */
  readonly #turns = new Map<string, Promise<unknown>>();
  readonly #finding = new Map<string, Promise<ReplicaSet>>();
  readonly #killed = new Set<ReplicaSet>();

  constructor(clientContext: () => Promise<ClientContext>) {
    this.#clientContext = clientContext;
  }

  find(address: Partial<Address>): ReplicaSet | Promise<ReplicaSet> {
    const { id, name = '' } = address;
    if (id !== undefined)
      return this.replicaSets.get(id) ?? this.#coming.get(id) ?? this.#expect(id, this.#lookUp(address), true);
    const known = this.#turns.has(name) ? this.#finding.get(name) : this.#named.get(name);
    if (known instanceof Promise || known?.isDead === false) return known;
    const finding = this.byName(name).catch((error: unknown) => {
      throw error instanceof NoSuchActor
        ? new ActorDiedError(`The ${describeActor(address)} is dead: it no longer exists.`)
        : error;
    });
    this.#finding.set(name, finding);
    return finding;
  }

  /** Looks a name up afresh. */
  byName(name: string): Promise<ReplicaSet> {
    return this.inTurn(name, async () => {
      const holder = await holderOf(await this.registry(), name);
      if (holder !== undefined) return this.#add({ actor: holder });
      throw new NoSuchActor(`There is no actor named ${quote(name)}. listActors() and \`fanray ls actors\` list them.`);
    });
  }

  /** Calls through the handle wait for `create`, and reject if it does. */
  create({ id, name }: Address, create: () => Promise<KnownActor>): Promise<ReplicaSet> {
    const creating = this.inTurn(name, async () => this.#add(await create()));
    if (name !== undefined && id === undefined) this.#finding.set(name, creating);
    return id === undefined ? creating : this.#expect(id, creating, false);
  }

  inTurn<T>(name: string | undefined, work: () => Promise<T>): Promise<T> {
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

  /** Keeps nothing of the actors that were killed long ago. A later call finds in the registry that they are dead. */
  noteKilled(killed: ReplicaSet): void {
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

  async registry(): Promise<Registry> {
    const { backend, clock } = (await this.#clientContext()).engine;
    return { ...backend, clock };
  }

  #expect(id: string, coming: Promise<ReplicaSet>, mayPass: boolean): Promise<ReplicaSet> {
    const forget = (): boolean => this.#coming.delete(id);
    this.#coming.set(id, coming);
    coming.then(forget, () => mayPass && forget());
    return coming;
  }

  async #lookUp(address: Partial<Address>): Promise<ReplicaSet> {
    const registry = await this.registry();
    const found = await lookUp(registry, address);
    if (found?.isLive && found.actor.id === address.id) return this.#add(await this.#learn(registry, found.actor));
    const why = address.name === undefined ? 'it was killed, or has ended with its driver' : 'it was killed';
    throw new ActorDiedError(`The ${describeActor(address)} is dead: ${why}.`);
  }

  /** Whoever wakes an actor that ends with its driver answers it, and so needs its code. */
  async #learn({ blobs }: Registry, actor: Registration): Promise<KnownActor> {
    if (isDetached(actor)) return { actor };
    const definition = await fetchDefinition(blobs, actor);
    return { actor, nested: { code: await fetchCode(blobs, actor, definition), depth: definition.depth } };
  }

  async #add(known: KnownActor): Promise<ReplicaSet> {
    const clientContext = await this.#clientContext();
    const { id, name } = known.actor;
    const replicaSet = this.replicaSets.get(id) ?? new ReplicaSet(clientContext, known);
    this.replicaSets.set(id, replicaSet);
    if (name !== undefined) this.#named.set(name, replicaSet);
    return replicaSet;
  }
}

class NoSuchActor extends FanrayError {}
