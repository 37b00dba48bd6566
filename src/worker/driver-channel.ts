import { Inbox, Outbox } from '../backends/mailbox.js';
import type { Storage } from '../backends/ports.js';
import { openBlob, sealPieces } from '../protocol/blob.js';
import type { ByteCache } from '../protocol/byte-cache.js';
import type { Clock } from '../protocol/clock.js';
import type { BatchEvent } from '../protocol/events.js';
import { LARGE_VALUE_BYTES, type Message, mailPartition, objectBlobKey } from '../protocol/mail.js';
import { failureKindAt, storedEntry } from '../protocol/values/entries.js';

/** Replies seldom pile up, and a key that is absent costs a read too. */
const PACKETS_PER_LOOK = 2;

export interface DriverChannelHost extends Storage {
  clock: Clock;
  /** Large values that this executor has fetched or made. */
  objects: ByteCache;
}

type ChannelEvent = Pick<BatchEvent, 'attempt' | 'mailMs'>;

export interface DriverChannelHooks {
  onSent(count: number): void;
  onError(error: unknown): void;
}

/** An executor's end of the mail between one attempt and its driver, and of the large values that go beside it. */
export class DriverChannel {
  readonly #event: ChannelEvent;
  readonly #host: DriverChannelHost;
  readonly #hooks: DriverChannelHooks;
  readonly #outbox: Outbox;
  readonly #inbox: Inbox;
  readonly #fetches = new Map<string, Promise<Buffer>>();
  #listener: ((message: Message) => void) | undefined;
  #unwatch: (() => void) | undefined;
  #cancelLook: (() => void) | undefined;
  #waitMs = 0;
  #isLooking = false;
  #isHinted = false;
  #objects = 0;

  constructor(event: ChannelEvent, host: DriverChannelHost, hooks: DriverChannelHooks) {
    const { attempt, mailMs } = event;
    this.#event = event;
    this.#host = host;
    this.#hooks = hooks;
    this.#outbox = new Outbox({ attempt, to: 'driver' }, { ...host, ...hooks, spacingMs: mailMs.spacing });
    this.#inbox = new Inbox({ attempt, to: 'worker' }, host);
  }

  send({ head, values }: Message): void {
    const isSmall = values.every(({ length }) => length <= LARGE_VALUE_BYTES);
    this.#outbox.post(isSmall ? { head, values } : this.store(values).then((values) => ({ head, values })));
  }

  /** Leaves large values in the message, for a driver that reads them itself. */
  sendWhole(message: Message): void {
    this.#outbox.post(message);
  }

  /** Moves each large value to a blob of its own. What was thrown stays, as the driver has to read it. */
  store(values: readonly Buffer[]): Promise<Buffer[]> {
    return Promise.all(
      values.map(async (entry) => {
        if (entry.length <= LARGE_VALUE_BYTES || failureKindAt(entry, 0) !== undefined) return entry;
        const key = objectBlobKey(this.#event.attempt, this.#objects++);
        await this.#host.blobs.put(key, sealPieces([entry]));
        this.#host.objects.set(key, entry);
        return storedEntry(key);
      }),
    );
  }

  async fetch(key: string): Promise<Buffer> {
    const { blobs, objects } = this.#host;
    const download = async (): Promise<Buffer> => {
      const entry = openBlob(await blobs.get(key), `The stored object ${key}`)[0] as Buffer;
      objects.set(key, entry);
      return entry;
    };
    const known = objects.get(key) ?? this.#fetches.get(key);
    if (known !== undefined) return known;
    const fetching = download().finally(() => this.#fetches.delete(key));
    this.#fetches.set(key, fetching);
    return fetching;
  }

  /** A question has gone out, so replies are looked for until `stopListening`. */
  listen(listener: (message: Message) => void): void {
    const partition = mailPartition(this.#event.attempt);
    this.#listener = listener;
    this.#unwatch ??= this.#host.records.watch?.((key) => {
      if (key.partition === partition) void this.#look();
    });
    this.#waitMs = this.#event.mailMs.poll[0];
    this.#lookIn(this.#waitMs);
  }

  stopListening(): void {
    this.#unwatch?.();
    this.#cancelLook?.();
    this.#listener = this.#unwatch = this.#cancelLook = undefined;
  }

  /** Resolves to the number of packets, once they are all written. */
  async flushed(): Promise<number> {
    await this.#outbox.flushed();
    return this.#outbox.count;
  }

  #lookIn(ms: number): void {
    this.#cancelLook?.();
    if (this.#listener !== undefined) this.#cancelLook = this.#host.clock.after(ms, () => void this.#look());
  }

  async #look(): Promise<void> {
    this.#isHinted = this.#isLooking;
    if (this.#isLooking) return;
    this.#isLooking = true;
    const before = this.#inbox.count;
    try {
      for (const message of await this.#inbox.read(PACKETS_PER_LOOK)) this.#listener?.(message);
    } catch (error) {
      if (this.#listener !== undefined) this.#hooks.onError(error);
      return this.stopListening();
    } finally {
      this.#isLooking = false;
    }
    const [least, most] = this.#event.mailMs.poll;
    const read = this.#inbox.count - before;
    this.#waitMs = read > 0 ? least : Math.min(most, this.#waitMs * 1.3);
    this.#lookIn(this.#isHinted || read === PACKETS_PER_LOOK ? 0 : this.#waitMs);
  }
}
