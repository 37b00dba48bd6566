// The two ends of one direction of a channel between an attempt and its driver.

import { BatchingWriter } from '../common/batching-writer.js';
import { countFrom } from '../common/collections.js';
import type { RowKey } from '../protocol/addresses.js';
import type { PayloadRef } from '../protocol/blob.js';
import {
  type ChannelAddress,
  decodePacket,
  encodePacket,
  INLINE_BYTES,
  type Message,
  packetBlobKey,
  packetRowKey,
} from '../protocol/messages.js';
import { expiryFrom, type Row, readBody, writeBody } from '../protocol/rows.js';
import { fetchPayload, storePayload } from './payloads.js';
import { readRows, type Storage, type TimedStorage, untilGap } from './ports.js';

export interface OutboxSettings {
  /** The least time between packets. */
  spacingMs: number;
  /** `blobKey` is given if the packet was too large for its row. */
  onSent(packetCount: number, blobKey?: string): void;
  onError(error: unknown): void;
}

/** Writes messages in order. Each packet holds the messages that have gathered since the last. */
export class Outbox {
  packetCount = 0;
  readonly #address: ChannelAddress;
  readonly #storage: TimedStorage;
  readonly #settings: OutboxSettings;
  readonly #writer: BatchingWriter;
  #waiting: (Message | Promise<Message>)[] = [];
  #hasFailed = false;

  constructor(address: ChannelAddress, storage: TimedStorage, settings: OutboxSettings) {
    this.#address = address;
    this.#storage = storage;
    this.#settings = settings;
    this.#writer = new BatchingWriter(storage.clock, settings.spacingMs, () =>
      this.#write().catch((error: unknown) => {
        this.#hasFailed = true;
        settings.onError(error);
      }),
    );
  }

  /** A message that is not ready yet keeps its place in the order. */
  post(message: Message | Promise<Message>): void {
    if (message instanceof Promise) message.catch(() => {});
    if (this.#hasFailed) return;
    this.#waiting.push(message);
    void this.#writer.request();
  }

  /** Resolves once every message that was posted has been written, or writing has failed. */
  flushed(): Promise<void> {
    return this.#writer.flushed();
  }

  /** Drops the packets that the other side has not read. */
  forget(): void {
    this.#storage.records.forget?.(rowKeys(this.#address, 0, this.packetCount));
  }

  async #write(): Promise<void> {
    if (this.#hasFailed) return;
    const { clock, blobs, records } = this.#storage;
    const packet = encodePacket(await Promise.all(this.#waiting.splice(0)));
    const payload = await storePayload(blobs, packet, packetBlobKey(this.#address, this.packetCount), INLINE_BYTES);
    const fields = { state: 'mail', owner: '-', body: writeBody({ payload }), expiresAt: expiryFrom(clock.date()) };
    await records.put({ row: { ...packetRowKey(this.#address, this.packetCount), ...fields } });
    this.#settings.onSent(++this.packetCount, payload.key);
  }
}

/** Reads the packets that the other side has written, each once and in order. */
export class Inbox {
  packetCount = 0;
  readonly #address: ChannelAddress;
  readonly #storage: Storage;
  readonly #onBlobRead: ((key: string) => void) | undefined;

  constructor(address: ChannelAddress, storage: Storage, onBlobRead?: (key: string) => void) {
    this.#address = address;
    this.#storage = storage;
    this.#onBlobRead = onBlobRead;
  }

  /** Resolves to the messages of the next packets that exist, and reads at most `maxPackets`. */
  async read(maxPackets: number): Promise<Message[]> {
    const found = await readRows(this.#storage.records, rowKeys(this.#address, this.packetCount, maxPackets));
    const rows = untilGap(found);
    const packets = await Promise.all(rows.map((row) => this.#decode(row)));
    this.#storage.records.forget?.(rows);
    this.packetCount += packets.length;
    return packets.flat();
  }

  async #decode(row: Row): Promise<Message[]> {
    const what = `The message ${row.partition}/${row.sort}`;
    const { payload } = readBody<{ payload: PayloadRef }>(row, what, (body) => body.payload !== undefined);
    const blob = await fetchPayload(this.#storage.blobs, payload);
    if (payload.key !== undefined) this.#onBlobRead?.(payload.key);
    return decodePacket(blob, what);
  }
}

function rowKeys(address: ChannelAddress, first: number, count: number): RowKey[] {
  return countFrom(first, count).map((nth) => packetRowKey(address, nth));
}
