import { describeActor, isLasting, type Registration } from '../../protocol/actors.js';
import { ActorDiedError, FanrayError, quote } from '../../protocol/errors.js';
import type { Address } from '../desk.js';
import { fetchCode, fetchDefinition } from '../store/definition.js';
import { holderOf, lookUp, type Registry } from '../store/registry.js';
import { Group } from './group.js';
import type { Exchange, Known } from './line.js';

/** So many of the latest actors that were killed can still say that they were, and be listed on this machine. */
const KEPT_KILLED = 32;

/** Finds the actors that addresses stand for. What is asked about one name is done in the order of asking. */
export class Directory {
  readonly groups = new Map<string, Group>();
  readonly #exchange: () => Promise<Exchange>;
  /** What a handle without an id stands for. */
  readonly #named = new Map<string, Group>();
  /** By id, the actors that are being created or looked up, and those whose creation has failed. */
  readonly #coming = new Map<string, Promise<Group>>();
  /** By name, the last thing that was asked and is not done yet. */
  readonly #turns = new Map<string, Promise<unknown>>();
  readonly #finding = new Map<string, Promise<Group>>();
  readonly #killed = new Set<Group>();

  constructor(exchange: () => Promise<Exchange>) {
    this.#exchange = exchange;
  }

  find(address: Partial<Address>): Group | Promise<Group> {
    const { id, name = '' } = address;
    if (id !== undefined)
      return this.groups.get(id) ?? this.#coming.get(id) ?? this.#expect(id, this.#lookUp(address), true);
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
  byName(name: string): Promise<Group> {
    return this.inTurn(name, async () => {
      const holder = await holderOf(await this.registry(), name);
      if (holder !== undefined) return this.#add({ actor: holder });
      throw new NoSuchActor(`There is no actor named ${quote(name)}. listActors() and \`fanray ls actors\` list them.`);
    });
  }

  /** Calls through the handle wait for `create`, and reject if it does. */
  create({ id, name }: Address, create: () => Promise<Known>): Promise<Group> {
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
  noteKilled(killed: Group): void {
    this.#killed.add(killed);
    for (const group of [...this.#killed].slice(0, -KEPT_KILLED)) {
      if (!group.lines.every(({ isIdle }) => isIdle)) continue;
      const { id, name = '' } = group.actor;
      this.#killed.delete(group);
      this.groups.delete(id);
      if (this.#named.get(name) === group) this.#named.delete(name);
      for (const line of group.lines) line.forgetRows();
    }
  }

  async registry(): Promise<Registry> {
    const { backend, clock } = (await this.#exchange()).engine;
    return { ...backend, clock };
  }

  #expect(id: string, coming: Promise<Group>, mayPass: boolean): Promise<Group> {
    const forget = (): boolean => this.#coming.delete(id);
    this.#coming.set(id, coming);
    coming.then(forget, () => mayPass && forget());
    return coming;
  }

  async #lookUp(address: Partial<Address>): Promise<Group> {
    const registry = await this.registry();
    const found = await lookUp(registry, address);
    if (found?.isLive && found.actor.id === address.id) return this.#add(await this.#learn(registry, found.actor));
    const why = address.name === undefined ? 'it was killed, or has ended with its driver' : 'it was killed';
    throw new ActorDiedError(`The ${describeActor(address)} is dead: ${why}.`);
  }

  /** Whoever wakes an actor that ends with its driver answers it, and so needs its code. */
  async #learn({ blobs }: Registry, actor: Registration): Promise<Known> {
    if (isLasting(actor)) return { actor };
    const definition = await fetchDefinition(blobs, actor);
    return { actor, nested: { code: await fetchCode(blobs, actor, definition), depth: definition.depth } };
  }

  async #add(known: Known): Promise<Group> {
    const exchange = await this.#exchange();
    const { id, name } = known.actor;
    const group = this.groups.get(id) ?? new Group(exchange, known);
    this.groups.set(id, group);
    if (name !== undefined) this.#named.set(name, group);
    return group;
  }
}

class NoSuchActor extends FanrayError {}
