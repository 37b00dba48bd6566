// An actor's mailbox is one numbered series of packets, with no gaps, that all callers add to.

import { randomUUID } from 'node:crypto';
import { fetchPayload, storePayload } from '../../backends/payloads.js';
import { type Records, readRows, type Storage, type TimedStorage, untilGap } from '../../backends/ports.js';
import { countFrom } from '../../common/collections.js';
import { actorRow, callsKey, type ReplicaId, transitExpiry, transitPrefix } from '../../protocol/actors.js';
import { rowId } from '../../protocol/addresses.js';
import { DamagedData, type PayloadRef } from '../../protocol/blob.js';
import { decodePacket, encodePacket, INLINE_BYTES, type Message } from '../../protocol/messages.js';
import { type Row, readBody, writeBody } from '../../protocol/rows.js';
import { fromStoredNames, toStoredNames } from '../../protocol/stored-names.js';
import type { ToActor } from '../messages.js';
import { ABSENT_LEASE, readLease } from './lease.js';

const LOOK_AHEAD = 8;

/** A mailbox keeps this many finished packets. That is more than an actor can finish in `RECENT_MS`. */
export const KEPT_PACKETS = 32;
const RECENT_MS = 1;

export interface Packet {
  /** A packet that has been lost or damaged has no messages. */
  messages: Message<ToActor>[];
  blobKey?: string;
}

/**
 * Writes a packet at the first free place, and resolves to that. `taken` says how many places are known to be taken,
 * and counts those that the lease had at the time `leaseReadAt`.
 */
export async function appendPacket(
  { blobs, records, clock }: TimedStorage,
  { actor, index }: ReplicaId,
  messages: readonly Message<ToActor>[],
  taken: () => number,
  leaseReadAt: number,
): Promise<number> {
  const owner = randomUUID();
  const packet = encodePacket(messages.map(({ head, values }) => ({ head: toStoredNames(head), values })));
  const payload = await storePayload(blobs, packet, `${transitPrefix(actor)}${owner}.calls`, INLINE_BYTES);
  const fields = {
    state: 'calls',
    owner,
    body: writeBody(toStoredNames({ payload })),
    expiresAt: transitExpiry(clock.date()),
  };
  // A write that timed out may have succeeded, so finding our own packet there is a win.
  const condition = { absent: true, states: ['calls'], owner };
  // Where finished packets are forgotten, a free place may be one that the actor has long passed.
  const mayBePassed = records.forget !== undefined && clock.now() - leaseReadAt > RECENT_MS;
  const { read } = mayBePassed ? (await readLease(records, actor, index)).lease : ABSENT_LEASE.lease;
  for (let place = Math.max(taken(), read); ; ) {
    const row = actorRow(actor, { ...callsKey(actor, index, place), ...fields });
    if (await records.put({ row, condition })) return place;
    // Other callers may be far ahead, and a write that fails costs many times what a read does.
    const from = Math.max(place + 1, taken());
    place = from + untilGap(await findPackets(records, { actor, index }, countFrom(from, LOOK_AHEAD))).length;
  }
}

/** The rows at these places, with `undefined` where there is none. */
export function findPackets(
  records: Records,
  { actor, index }: ReplicaId,
  places: readonly number[],
): Promise<(Row | undefined)[]> {
  return readRows(
    records,
    places.map((place) => callsKey(actor, index, place)),
  );
}

export async function fetchPacket({ blobs }: Storage, row: Row | undefined): Promise<Packet> {
  if (row === undefined) return { messages: [] };
  const what = `The calls ${rowId(row)}`;
  try {
    const { payload } = fromStoredNames(readBody<{ payload?: PayloadRef }>(row, what, () => true));
    if (payload === undefined) return { messages: [] };
    const stored = decodePacket(await fetchPayload(blobs, payload), what) as Message<ToActor>[];
    return {
      messages: stored.map(({ head, values }) => ({ head: fromStoredNames(head), values })),
      blobKey: payload.key,
    };
  } catch (error) {
    // The packet's caller will see that the actor has passed it, and fail its calls.
    if (error instanceof DamagedData) return { messages: [] };
    throw error;
  }
}
