// Creates an actor: stores its definition, and registers it.

import { deleteUnder } from '../../backends/ports.js';
import { FanrayError, quote } from '../../common/errors.js';
import { checkResources } from '../../driver/capacity.js';
import { executorMemoryMb } from '../../driver/execution-plan.js';
import { type ActorCreation, homePrefix, isDetached, type Registration } from '../../protocol/actors.js';
import { newId } from '../../protocol/addresses.js';
import { listEntry } from '../../protocol/values/entries.js';
import type { TaskSpec } from '../../tasks/driver/scheduler.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import { storeDefinition } from '../store/definition.js';
import { holderOf, register } from '../store/registry.js';
import type { ClientContext } from './calls.js';
import { refsRefused } from './directory.js';
import type { KnownActor } from './replica-client.js';

/**
 * Stores a new actor and registers it. With `getIfExists` it may resolve to the actor that has the name already.
 * `inputs` are the constructor's arguments and then the values of their refs. `parent` is the creating actor, if that
 * outlives drivers.
 */
export async function createActor(
  { engine, session }: ClientContext,
  creation: ActorCreation,
  spec: TaskSpec,
  inputs: readonly EncodedValue[],
  parent: string | undefined,
): Promise<KnownActor & { isNew: boolean }> {
  const { address, settings, resources, logs, events } = creation;
  const { backend, clock, storage } = engine;
  const { store } = session.scheduler;
  const { name, className, replicas, id = newId(clock.date()) } = address;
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
  const holder = name === undefined ? undefined : await holderOf(storage, name);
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
  const detached = isDetached(actor);
  if (detached && spec.holds.length > 0) throw refsRefused(`The class ${className} uses`);
  if (detached && inputs.some(({ holds }) => holds.length > 0)) throw refsRefused("The constructor's arguments hold");
  const code = await spec.ship(engine);
  const entries = await Promise.all(
    inputs.map((value) => (detached ? store.read(value, (entry) => entry) : value.entry)),
  );
  const depth = detached ? 0 : spec.depth;
  await Promise.all([
    storeDefinition(backend.blobs, actor, { code, settings, depth, args: Buffer.concat(listEntry(entries)) }),
    detached || engine.code.ensure(code),
  ]);
  const first = await register(storage, actor);
  if (first.id === id) return { actor, nested: detached ? undefined : { code, depth }, isNew: true };
  await deleteUnder(backend.blobs, homePrefix(actor));
  return taken(first);
}
