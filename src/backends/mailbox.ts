import type { RowKey } from '../protocol/addresses.js';
import { joined, lengthOf } from '../protocol/blob.js';
import type { Clock } from '../protocol/clock.js';
import {
  INLINE_BYTES,
  type MailAddress,
  type Message,
  mailBlobKey,
  mailRowKey,
  openPacket,
  sealPacket,
} from '../protocol/mail.js';
import { expiryFrom, type Row, readBody, writeBody } from '../protocol/rows.js';
import type { Storage } from './ports.js';

export interface OutboxHost extends Storage {
  clock: Clock;
  /** The least time between packets. */
  spacingMs: number;
  /** `blobKey` is given if the packet was too large for its row. */
  onSent(count: number, blobKey?: string): void;
  onError(error: unknown): void;
}

/** Writes messages in order, as many to a packet as have gathered since the last. */
export class Outbox {
  /** How many packets have been written. */
  count = 0;
  readonly #address: MailAddress;
  readonly #host: OutboxHost;
  #waiting: (Message | Promise<Message>)[] = [];
  #sending: Promise<void> | undefined;
  #sentAt = Number.NEGATIVE_INFINITY;
  #hasFailed = false;

  constructor(address: MailAddress, host: OutboxHost) {
    this.#address = address;
    this.#host = host;
  }

  /** A message that is not ready yet keeps its place. */
  post(message: Message | Promise<Message>): void {
    if (message instanceof Promise) message.catch(() => {});
    if (this.#hasFailed) return;
    this.#waiting.push(message);
    this.#sending ??= this.#send().catch((error: unknown) => {
      this.#hasFailed = true;
      this.#host.onError(error);
    });
  }

  /** Resolves once all that was posted is written, or has failed. */
  async flushed(): Promise<void> {
    await this.#sending;
  }

  forget(): void {
    this.#host.records.forget?.(rowKeys(this.#address, 0, this.count));
  }

  async #send(): Promise<void> {
    const { clock, blobs, records, spacingMs } = this.#host;
    do {
      const waitMs = this.#sentAt + spacingMs - clock.now();
      await new Promise<void>((resolve) => (waitMs > 0 ? clock.after(waitMs, resolve) : clock.defer(resolve)));
      const taken = this.#waiting;
      this.#waiting = [];
      const packet = sealPacket(await Promise.all(taken));
      this.#sentAt = clock.now();
      const blobKey = lengthOf(packet) > INLINE_BYTES ? mailBlobKey(this.#address, this.count) : undefined;
      if (blobKey !== undefined) await blobs.put(blobKey, packet);
      const body = writeBody({ packet: blobKey === undefined ? joined(packet).toString('base64') : undefined });
      const row = { state: 'mail', owner: '-', body, expiresAt: expiryFrom(clock.date()) };
      await records.put({ row: { ...mailRowKey(this.#address, this.count), ...row } });
      this.#host.onSent(++this.count, blobKey);
    } while (this.#waiting.length > 0);
    this.#sending = undefined;
  }
}

/** Reads the packets that one side has written, each once and in order. */
export class Inbox {
  /** How many packets have been read. */
  count = 0;
  readonly #address: MailAddress;
  readonly #storage: Storage;
  readonly #onBlobRead: ((key: string) => void) | undefined;

  constructor(address: MailAddress, storage: Storage, onBlobRead?: (key: string) => void) {
    this.#address = address;
    this.#storage = storage;
    this.#onBlobRead = onBlobRead;
  }

  /** The messages of the next packets that exist, up to `most` of them. */
  async read(most: number): Promise<Message[]> {
    const keys = rowKeys(this.#address, this.count, most);
    const found = new Map((await this.#storage.records.get(keys)).map((row) => [row.sort, row]));
    const gap = keys.findIndex(({ sort }) => !found.has(sort));
    const rows = (gap === -1 ? keys : keys.slice(0, gap)).map(({ sort }) => found.get(sort) as Row);
    const packets = await Promise.all(rows.map((row, at) => this.#open(row, this.count + at)));
    this.count += rows.length;
    return packets.flat();
  }

  forget(): void {
    this.#storage.records.forget?.(rowKeys(this.#address, 0, this.count));
  }

  async #open(row: Row, nth: number): Promise<Message[]> {
    const what = `The message ${row.partition}/${row.sort}`;
    const { packet } = readBody<{ packet?: string }>(row, what, () => true);
    if (packet !== undefined) return openPacket(Buffer.from(packet, 'base64'), what);
    const key = mailBlobKey(this.#address, nth);
    const blob = await this.#storage.blobs.get(key);
    this.#onBlobRead?.(key);
    return openPacket(blob, what);
  }
}

function rowKeys(address: MailAddress, first: number, count: number): RowKey[] {
  return Array.from({ length: count }, (_, at) => mailRowKey(address, first + at));
}
