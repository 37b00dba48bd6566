import { deleteUnder } from '../../backends/ports.js';
import { checkResources } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { executorMemoryMb } from '../../map/plan.js';
import { homePrefix, isDetached, type Registration } from '../../protocol/actors.js';
import { newId } from '../../protocol/addresses.js';
import { FanrayError, quote } from '../../protocol/errors.js';
import { listEntry } from '../../protocol/values/entries.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import type { Value, ValueStore } from '../../tasks/driver/value-store.js';
import type { Creation } from '../client.js';
import { storeDefinition } from '../store/definition.js';
import { holderOf, register } from '../store/registry.js';
import type { KnownActor } from './replica-client.js';
import { refsRefused } from './replica-set.js';

export interface CreationParts {
  engine: Engine;
  store: ValueStore;
  spec: TaskSpec;
  /** The constructor's arguments, then the values of their refs. */
  inputs: readonly Value[];
  /** The actor that creates it, if that outlives drivers. */
  parent: string | undefined;
}

/** Stores a new actor and registers it. With `getIfExists` it may resolve to the one that has the name already. */
export async function createActor(creation: Creation, parts: CreationParts): Promise<KnownActor & { isNew: boolean }> {
  const { address, settings, resources, logs, events } = creation;
  const { engine, store, spec, inputs, parent } = parts;
  const { backend, clock } = engine;
  const { name, className, replicas, id = newId(clock.date()) } = address;
  const registry = { ...backend, clock };
  const taken = (holder: Registration): KnownActor & { isNew: false } => {
    if (address.id === undefined && holder.replicas === replicas) return { actor: holder, isNew: false };
    // The handle has been given out already, and `replicasOf` goes by what it says.
    if (address.id === undefined)
      throw new RangeError(
        `The actor ${quote(name as string)} has ${holder.replicas} replicas, and not ${replicas}. Pass that as \`replicas\`, or use getActor().`,
      );
    throw new FanrayError(
      `There is an actor named ${quote(name as string)} already. Use it with the option \`getIfExists\` or with ` +
        'getActor(), or kill() it first.',
    );
  };
  checkResources(resources, engine.capacity.totals);
  const memoryMb = executorMemoryMb(backend, creation.memoryMb);
  const holder = name === undefined ? undefined : await holderOf(registry, name);
  if (holder !== undefined) return taken(holder);

  const owner = name !== undefined ? { name } : parent !== undefined ? { parent } : { driver: engine.id };
  const actor: Registration = {
    id,
    ...owner,
    className,
    replicas,
    memoryMb,
    resources,
    logs,
    events,
    createdAt: clock.date(),
  };
  const lasts = isDetached(actor);
  if (lasts && spec.holds.length > 0) throw refsRefused(`The class ${className} uses`);
  if (lasts && inputs.some(({ holds }) => holds.length > 0)) throw refsRefused("The constructor's arguments hold");
  const code = await spec.ship(engine);
  const entries = await Promise.all(inputs.map((value) => (lasts ? store.read(value, (entry) => entry) : value.entry)));
  const depth = lasts ? 0 : spec.depth;
  await Promise.all([
    storeDefinition(backend.blobs, actor, { code, settings, depth, args: Buffer.concat(listEntry(entries)) }),
    lasts || engine.code.ensure(code),
  ]);
  const first = await register(registry, actor);
  if (first.id === id) return { actor, nested: lasts ? undefined : { code, depth }, isNew: true };
  await deleteUnder(backend.blobs, homePrefix(actor));
  return taken(first);
}
