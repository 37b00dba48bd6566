// The registry has a row for each actor, from its creation on. The row is `live`, and then `killed`, or `ended` with
// its driver.

import { deleteUnder, readRange, readRow, readRows, type Storage, type TimedStorage } from '../../backends/ports.js';
import {
  ACTORS_PARTITION,
  type ActorInfo,
  actorRow,
  homePrefix,
  isDetached,
  leaseKey,
  type Registration,
  registrationKey,
  transitExpiry,
} from '../../protocol/actors.js';
import { DamagedData } from '../../protocol/blob.js';
import { expiryFrom, isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import { ABSENT_LEASE, type LeaseView, leaseRow, leaseViewOf } from './lease.js';

export interface Registered {
  actor: Registration;
  isLive: boolean;
}

function registeredOf(row: Row): Registered {
  const isWhole = ({ id, replicas }: Partial<Registration>): boolean => typeof id === 'string' && isCount(replicas);
  return { actor: readBody<Registration>(row, `The actor record ${row.sort}`, isWhole), isLive: row.state === 'live' };
}

export async function lookUp(
  { records }: Storage,
  address: { id?: string; name?: string },
): Promise<Registered | undefined> {
  const row = await readRow(records, registrationKey(address));
  return row && registeredOf(row);
}

async function readLeases({ records }: Storage, actor: Registration): Promise<LeaseView[]> {
  const keys = Array.from({ length: actor.replicas }, (_, index) => leaseKey(actor, index));
  return (await readRows(records, keys)).map(leaseViewOf);
}

/**
 * Finds the actor that has a name. A dead actor keeps its name for as long as it has state, which would otherwise be
 * lost unseen.
 */
export async function holderOf(registry: TimedStorage, name: string): Promise<Registration | undefined> {
  const found = await lookUp(registry, { name });
  if (!found?.isLive) return undefined;
  const views = await readLeases(registry, found.actor).catch((error: unknown) => {
    // A damaged actor keeps its name, so that its calls report the damage and it can still be killed.
    if (error instanceof DamagedData) return [ABSENT_LEASE];
    throw error;
  });
  if (views.some(({ status, lease }) => status !== 'dead' || lease.state !== undefined)) return found.actor;
  await destroy(registry, found.actor, views[0]?.lease.reason as string);
  return undefined;
}

/** Resolves to the actor that has the name now, which is this one unless another was first. */
export async function register(registry: TimedStorage, actor: Registration): Promise<Registration> {
  const { records, clock } = registry;
  const live = { ...registrationKey(actor), state: 'live', owner: actor.id, body: writeBody(actor) };
  const row = isDetached(actor) ? live : actorRow(actor, { ...live, expiresAt: transitExpiry(clock.date()) });
  // Only a row that another left is replaced, or a repeat that arrived late could revive this actor after its end.
  for (let owner = '-'; ; ) {
    if (await records.put({ row, condition: { absent: true, states: ['killed', 'ended'], owner } })) return actor;
    const found = await lookUp(registry, actor);
    if (found !== undefined && (found.isLive || found.actor.id === actor.id)) return found.actor;
    owner = found?.actor.id ?? '-';
  }
}

/** Ends an actor and those that it created, and deletes all that they stored. It is safe to repeat. */
export async function destroy(
  registry: TimedStorage,
  actor: Registration,
  reason: string,
  state = 'killed',
): Promise<void> {
  const { blobs, records, clock } = registry;
  // The write has no condition, because a busy actor would win every race. What the actor has just committed is lost
  // with it.
  const views = await readLeases(registry, actor).catch((): LeaseView[] => []);
  await Promise.all(
    Array.from({ length: actor.replicas }, (_, index) => {
      const before = (views[index] ?? ABSENT_LEASE).lease;
      const lease = { ...before, state: undefined, open: undefined, reason: before.reason ?? reason };
      return records.put({ row: leaseRow(actor, index, { status: 'dead', owner: '-', lease }, clock.date()) });
    }),
  );
  const children = isDetached(actor) ? await readRegistered(registry) : [];
  for (const { actor: child, isLive } of children)
    if (isLive && child.parent === actor.id) await destroy(registry, child, 'the actor that created it was killed');
  await deleteUnder(blobs, homePrefix(actor));
  const row = { ...registrationKey(actor), state, owner: actor.id, body: writeBody(actor) };
  const condition = { absent: true, states: ['live'], owner: actor.id };
  await records.put({ row: actorRow(actor, { ...row, expiresAt: expiryFrom(clock.date()) }), condition });
}

async function readRegistered({ records }: Storage, warn?: (message: string) => void): Promise<Registered[]> {
  return (await readRange(records, { partition: ACTORS_PARTITION })).flatMap((row) => {
    try {
      return row.state === 'ended' ? [] : registeredOf(row);
    } catch (error) {
      warn?.(`Not listed: ${(error as Error).message}`);
      return [];
    }
  });
}

export function instanceId({ id, replicas }: Registration, index: number): string {
  return replicas === 1 ? id : `${id}-${index}`;
}

export interface Listed extends ActorInfo {
  actor: Registration;
}

/** Nothing shows whether another driver is alive, so of its own actors only those that are awake are listed. */
export async function readActors(storage: Storage, driver: string, warn: (message: string) => void): Promise<Listed[]> {
  const all = (await readRegistered(storage, warn)).map(({ actor }) => actor).sort((a, b) => (a.id < b.id ? -1 : 1));
  const skip = (error: unknown): LeaseView[] => {
    if (!(error instanceof DamagedData)) throw error;
    warn(`Not listed: ${error.message}`);
    return [];
  };
  const listing = all.map(async (actor) =>
    (await readLeases(storage, actor).catch(skip)).flatMap(({ status: state, lease: { restarts, reason } }, index) => {
      if (!isDetached(actor) && actor.driver !== driver && state !== 'awake') return [];
      return { actor, id: instanceId(actor, index), class: actor.className, name: actor.name, state, restarts, reason };
    }),
  );
  return (await Promise.all(listing)).flat();
}
