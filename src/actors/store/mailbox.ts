import { randomUUID } from 'node:crypto';
import type { Storage } from '../../backends/ports.js';
import { callsKey, type Registration, transitExpiry, transitPrefix } from '../../protocol/actors.js';
import { INLINE_BYTES, type Message, openPacket, sealPacket } from '../../protocol/mail.js';
import { type Row, readBody, writeBody } from '../../protocol/rows.js';
import { DamagedData } from '../../protocol/version.js';
import type { ToActor } from '../messages.js';
import { readLease, UNWRITTEN } from './lease.js';
import { fetchPayload, type PayloadRef, storePayload } from './payload.js';
import type { Registry } from './registry.js';

// A mailbox is one numbered series of packets, with no gaps, that all callers add to.

const LOOK_AHEAD = 8;

/** One replica of an actor. */
export interface ReplicaId {
  actor: Registration;
  index: number;
}

export interface Packet {
  /** None if it has been lost or damaged. */
  messages: Message<ToActor>[];
  blobKey?: string;
}

/** Writes a packet at the first free place, and resolves to that. `taken` says how many places are known to be taken. */
export async function appendPacket(
  { blobs, records, clock }: Registry,
  { actor, index }: ReplicaId,
  messages: readonly Message<ToActor>[],
  taken: () => number,
): Promise<number> {
  const owner = randomUUID();
  const parcel = await storePayload(blobs, sealPacket(messages), `${transitPrefix(actor)}${owner}.calls`, INLINE_BYTES);
  const fields = { state: 'calls', owner, body: writeBody({ parcel }), expiresAt: transitExpiry(clock.date()) };
  // A write that timed out may have succeeded, so finding our own packet there is a win.
  const condition = { absent: true, states: ['calls'], owner };
  // Where finished packets are forgotten, a free place may be one that the actor has long passed.
  const { read } = records.forget === undefined ? UNWRITTEN.lease : (await readLease(records, actor, index)).lease;
  for (let place = Math.max(taken(), read); ; ) {
    if (await records.put({ row: { ...callsKey(actor, index, place), ...fields }, condition })) return place;
    // Other callers may be far ahead, and a write that fails costs many times what a read does.
    const from = Math.max(place + 1, taken());
    const ahead = await findPackets(
      { blobs, records },
      { actor, index },
      Array.from({ length: LOOK_AHEAD }, (_, at) => from + at),
    );
    place = from + (ahead.includes(undefined) ? ahead.indexOf(undefined) : LOOK_AHEAD);
  }
}

/** The rows at these places, with nothing where there is none. */
export async function findPackets(
  { records }: Storage,
  { actor, index }: ReplicaId,
  places: readonly number[],
): Promise<(Row | undefined)[]> {
  const keys = places.map((place) => callsKey(actor, index, place));
  const rows = new Map((await records.get(keys)).map((row) => [row.sort, row]));
  return keys.map(({ sort }) => rows.get(sort));
}

export async function fetchPacket({ blobs }: Storage, row: Row | undefined): Promise<Packet> {
  if (row === undefined) return { messages: [] };
  const what = `The calls ${row.partition}/${row.sort}`;
  try {
    const { parcel } = readBody<{ parcel: PayloadRef }>(row, what, ({ parcel }) => parcel !== undefined);
    return { messages: openPacket(await fetchPayload(blobs, parcel), what) as Message<ToActor>[], blobKey: parcel.key };
  } catch (error) {
    // Its caller sees that the actor has passed it by, and fails its calls.
    if (error instanceof DamagedData) return { messages: [] };
    throw error;
  }
}
