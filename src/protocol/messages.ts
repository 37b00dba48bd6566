// A running attempt and its driver write to each other through a channel. Each direction is a numbered series of
// packets, one to a row, and a packet holds the messages that were waiting when it was written.

import { type AttemptAddress, attemptBlobKey, channelPartition, type RowKey, SCRATCH_PREFIX } from './addresses.js';
import { decodeBlob, encodeBlobPieces, type Pieces } from './blob.js';
import type { GrantHead } from './grants.js';
import type { Printed } from './printed.js';
import { splitEntries } from './values/entries.js';

export interface MessageHead {
  kind: string;
  /** The position in its batch of the item that the message is about. It is absent where items overlap. */
  item?: number;
  /** Pairs a request with its reply. */
  requestId?: string;
}

export interface Message<Head = MessageHead> {
  head: Head;
  /** Each value is one entry. */
  values: readonly Buffer[];
}

/** The messages that an executor sends to the driver besides those of its runners. */
export type ExecutorHead =
  /** Outcomes that should not wait for the rest of their batch. They are the message's values. */
  | { kind: 'results'; positions: number[] }
  | ({ kind: 'printed' } & Printed)
  | GrantHead
  /** These items were running when their runner ended. */
  | { kind: 'interrupted'; positions: number[] };

/** The messages between a runner and its executor, which the driver never sees. */
export type LocalHead =
  | { kind: 'fetch'; requestId: string; key: string }
  | { kind: 'fetched'; requestId: string; path?: string; problem?: string }
  /** The running item has asked for its `AbortSignal`, so it gets a moment between `abort` and being killed. */
  | { kind: 'listening' }
  /** Under a grant: no more items will start. */
  | { kind: 'gate-closed' }
  | { kind: 'abort'; cause: 'timeout' | 'stopped' };

export interface ChannelAddress {
  attempt: AttemptAddress;
  to: 'driver' | 'worker';
}

/** A value larger than this gets a blob of its own, which workers fetch for themselves. */
export const LARGE_VALUE_BYTES = 16 * 1024;

/** Up to this size, a payload is cheaper in a row than in a blob. */
export const INLINE_BYTES = 6 * 1024;

export function packetRowKey({ attempt, to }: ChannelAddress, nth: number): RowKey {
  return { partition: channelPartition(attempt), sort: `${to}-${nth}` };
}

export function packetBlobKey({ attempt, to }: ChannelAddress, nth: number): string {
  return `${attemptBlobKey(attempt, 'input').replace(/input$/, '')}${to}-${nth}.mail`;
}

/** The key of a large value. `maker` is the attempt that stores the value, or the id of the driver that does. */
export function objectBlobKey(maker: AttemptAddress | string, nth: number): string {
  const prefix =
    typeof maker === 'string' ? `${SCRATCH_PREFIX}${maker}.` : attemptBlobKey(maker, 'input').replace(/input$/, '');
  return `${prefix}${nth}.object`;
}

export function encodePacket(messages: readonly Message[]): Pieces {
  const heads = JSON.stringify(messages.map(({ head, values }) => [head, values.length]));
  return encodeBlobPieces([Buffer.from(heads), messages.flatMap(({ values }) => values)]);
}

export function decodePacket(blob: Buffer | undefined, what: string): Message[] {
  const [heads, bytes] = decodeBlob(blob, what) as [Buffer, Buffer];
  const values = splitEntries(bytes);
  let taken = 0;
  return (JSON.parse(heads.toString()) as [MessageHead, number][]).map(([head, count]) => {
    taken += count;
    return { head, values: values.slice(taken - count, taken) };
  });
}

/** The entry of the large value that is stored under `key`. */
export function decodeObject(blob: Buffer | undefined, key: string): Buffer {
  return decodeBlob(blob, `The stored object ${key}`)[0] as Buffer;
}
