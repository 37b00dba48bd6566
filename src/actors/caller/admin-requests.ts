import { describeActor } from '../../protocol/actors.js';
import { ActorDiedError, FanrayError } from '../../protocol/errors.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Revive } from '../../protocol/values/handles.js';
import { DamagedData } from '../../protocol/version.js';
import type { ActorInfo, Address, AdminRequest } from '../client.js';
import { deathError } from '../store/death.js';
import { fetchState, readLease } from '../store/lease.js';
import type { ReplicaId } from '../store/mailbox.js';
import { destroy, type Registry, readActors } from '../store/registry.js';
import type { Directory } from './directory.js';
import type { ClientContext } from './replica-client.js';

const KILLED = { reason: 'it was killed by kill()' };

/** Answers `getActor`, `kill`, `listActors` and `savedState`. */
export async function answer(
  adminRequest: AdminRequest,
  directory: Directory,
  clientContext: () => Promise<ClientContext>,
): Promise<unknown> {
  if (adminRequest.kind === 'find') {
    const { id, name, className, replicas } = (await directory.byName(adminRequest.name)).actor;
    return { id, name, className, replicas } satisfies Address;
  }
  if (adminRequest.kind === 'kill') return kill(adminRequest.address, directory, clientContext);
  const { engine, session } = await clientContext();
  if (adminRequest.kind === 'list')
    return (await readActors(engine.backend, engine.id, engine.warn)).map(({ actor: _, ...info }): ActorInfo => info);
  const { actor } = await directory.find(adminRequest.address);
  if (actor.replicas > 1 && adminRequest.address.index === undefined)
    throw new TypeError(
      `savedState: the ${describeActor(actor)} has ${actor.replicas} replicas, each with its own state. Pass one of replicasOf(handle).`,
    );
  return readState(await directory.registry(), { actor, index: adminRequest.address.index ?? 0 }, session.revive);
}

async function kill(
  address: Partial<Address>,
  directory: Directory,
  clientContext: () => Promise<ClientContext>,
): Promise<void> {
  const finding = Promise.resolve(directory.find(address));
  finding.catch(() => {});
  await directory.inTurn(address.name, async () => {
    const group = await finding.catch((error: unknown) => {
      if (!(error instanceof ActorDiedError)) throw error;
    });
    if (group === undefined) return;
    await destroy(await directory.registry(), group.actor, KILLED.reason);
    for (const replica of group.replicas) replica.death ??= deathError(group.actor, KILLED);
    group.holds = undefined;
    directory.noteKilled(group);
    (await clientContext()).poller.hint();
  });
}

async function readState({ records, blobs }: Registry, { actor, index }: ReplicaId, revive: Revive): Promise<unknown> {
  for (let failedKey: string | undefined | null = null; ; ) {
    const { status, lease } = await readLease(records, actor, index);
    try {
      const entry = await fetchState(blobs, lease);
      if (entry !== undefined) return (readEntry(entry, 0, revive) as unknown[])[0];
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      // Unless it is the same again, a commit has just replaced it.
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
