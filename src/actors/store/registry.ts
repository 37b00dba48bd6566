import { deleteUnder, readRange, readRow, type Storage } from '../../backends/ports.js';
import {
  ACTORS_PARTITION,
  homePrefix,
  isDetached,
  leaseKey,
  type Registration,
  registrationKey,
  transitExpiry,
} from '../../protocol/actors.js';
import type { Clock } from '../../protocol/clock.js';
import { expiryFrom, isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import { DamagedData } from '../../protocol/version.js';
import type { ActorInfo } from '../client.js';
import { type LeaseView, leaseRow, UNWRITTEN, viewOf } from './lease.js';

// An actor exists from when its row here is written. That row is `live`, and then `killed`, or `ended` with its driver.

export interface Registry extends Storage {
  clock: Clock;
}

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

export async function readLeases({ records }: Storage, actor: Registration): Promise<LeaseView[]> {
  const keys = Array.from({ length: actor.replicas }, (_, index) => leaseKey(actor, index));
  const rows = new Map((await records.get(keys)).map((row) => [row.partition, row]));
  return keys.map(({ partition }) => viewOf(rows.get(partition)));
}

/** Who has a name. An actor that died keeps it for as long as it has state, which would otherwise be lost unseen. */
export async function holderOf(registry: Registry, name: string): Promise<Registration | undefined> {
  const found = await lookUp(registry, { name });
  if (!found?.isLive) return undefined;
  const views = await readLeases(registry, found.actor).catch((error: unknown) => {
    // Its calls say that it is damaged, and it can still be killed.
    if (error instanceof DamagedData) return [UNWRITTEN];
    throw error;
  });
  if (views.some(({ status, lease }) => status !== 'dead' || lease.state !== undefined)) return found.actor;
  await destroy(registry, found.actor, views[0]?.lease.reason as string);
  return undefined;
}

/** Resolves to the actor that has the name now, which is this one unless another was first. */
export async function register(registry: Registry, actor: Registration): Promise<Registration> {
  const { records, clock } = registry;
  const live = { ...registrationKey(actor), state: 'live', owner: actor.id, body: writeBody(actor) };
  const row = isDetached(actor) ? live : { ...live, expiresAt: transitExpiry(clock.date()) };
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
  registry: Registry,
  actor: Registration,
  reason: string,
  state = 'killed',
): Promise<void> {
  const { blobs, records, clock } = registry;
  // On no condition, as a busy actor would win every race. What it has just committed goes with it.
  const views = await readLeases(registry, actor).catch((): LeaseView[] => []);
  await Promise.all(
    Array.from({ length: actor.replicas }, (_, index) => {
      const before = (views[index] ?? UNWRITTEN).lease;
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
  await records.put({ row: { ...row, expiresAt: expiryFrom(clock.date()) }, condition });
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
