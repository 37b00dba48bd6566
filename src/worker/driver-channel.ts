// An executor's end of the channel to its driver. It also stores and fetches the large values that messages point to.

import { Inbox, Outbox, type OutboxSettings } from '../backends/channel.js';
import { getOrInsert } from '../common/collections.js';
import { PollingLoop, type PollResult } from '../common/polling-loop.js';
import type { AttemptAddress } from '../protocol/addresses.js';
import { channelPartition } from '../protocol/addresses.js';
import { encodeBlobPieces } from '../protocol/blob.js';
import type { InvocationEvent } from '../protocol/events.js';
import { decodeObject, LARGE_VALUE_BYTES, type Message, objectBlobKey } from '../protocol/messages.js';
import { failureKindAt, storedEntry } from '../protocol/values/entries.js';
import type { ExecutorHost } from './invocation.js';

/** Replies seldom pile up, and a key that is absent costs a read too. */
const PACKETS_PER_POLL = 2;

/** A pause reaches a batch within this time. Polling for it costs about 2% of a default worker's time. */
const PAUSE_POLL_MS = [400, 400] as const;

interface ChannelHooks extends Omit<OutboxSettings, 'spacingMs'> {
  /** Is called whenever a message is sent that needs a reply. */
  onRequest?(): void;
}

export class DriverChannel {
  readonly #attempt: AttemptAddress;
  readonly #host: ExecutorHost;
  readonly #onError: OutboxSettings['onError'];
  readonly #outbox: Outbox;
  readonly #inbox: Inbox;
  readonly #loop: PollingLoop;
  readonly #downloads = new Map<string, Promise<Buffer>>();
  #listener: ((message: Message) => void) | undefined;
  #unwatch: (() => void) | undefined;
  readonly #openRequests = new Set<string>();
  readonly #onRequest: (() => void) | undefined;
  #storedCount = 0;
  #awaitsReplies = false;

  constructor({ attempt, messageMs }: InvocationEvent, host: ExecutorHost, { onRequest, ...hooks }: ChannelHooks) {
    this.#onRequest = onRequest;
    this.#attempt = attempt;
    this.#host = host;
    this.#onError = hooks.onError;
    this.#outbox = new Outbox({ attempt, to: 'driver' }, host, { ...hooks, spacingMs: messageMs.spacing });
    this.#inbox = new Inbox({ attempt, to: 'worker' }, host);
    this.#loop = new PollingLoop(host.clock, {
      poll: () => this.#poll(),
      waitRange: () => (this.#awaitsReplies ? messageMs.poll : PAUSE_POLL_MS),
    });
  }

  get hasOpenRequests(): boolean {
    return this.#openRequests.size > 0;
  }

  /** Sends a message, with each large value moved to a blob of its own. */
  send({ head, values }: Message): void {
    if (head.kind === 'forget') this.#openRequests.delete(head.requestId as string);
    else if (head.requestId !== undefined) {
      this.#openRequests.add(head.requestId);
      this.#onRequest?.();
    }
    const isSmall = values.every(({ length }) => length <= LARGE_VALUE_BYTES);
    this.#outbox.post(isSmall ? { head, values } : this.storeLarge(values).then((values) => ({ head, values })));
  }

  /** Sends a message with its large values in it, for a driver that reads them itself. */
  sendWhole(message: Message): void {
    this.#outbox.post(message);
  }

  /** Replaces each large value with the key of a new blob. What was thrown stays, because the driver has to read it. */
  storeLarge(values: readonly Buffer[]): Promise<Buffer[]> {
    return Promise.all(
      values.map(async (entry) => {
        if (entry.length <= LARGE_VALUE_BYTES || failureKindAt(entry, 0) !== undefined) return entry;
        const key = objectBlobKey(this.#attempt, this.#storedCount++);
        await this.#host.blobs.put(key, encodeBlobPieces([entry]));
        this.#host.objects.set(key, entry);
        return storedEntry(key);
      }),
    );
  }

  /** Gives the file of a large value if the runner is to read that itself, so that the driver's thread need not. */
  pathOf(key: string): string | undefined {
    const { shared, blobs } = this.#host;
    return shared && blobs.pathOf?.(key);
  }

  /** Resolves to the entry of a large value. */
  async fetch(key: string): Promise<Buffer> {
    const { blobs, objects } = this.#host;
    const download = async (): Promise<Buffer> => {
      const entry = decodeObject(await blobs.get(key), key);
      objects.set(key, entry);
      return entry;
    };
    return (
      objects.get(key) ?? getOrInsert(this.#downloads, key, () => download().finally(() => this.#downloads.delete(key)))
    );
  }

  /** Polls for replies until `stopListening`. It is called whenever a request has been sent, and also if the driver may pause the batch. */
  listen(listener: (message: Message) => void, isOnlyForPauses = false): void {
    this.#awaitsReplies = !isOnlyForPauses;
    const partition = channelPartition(this.#attempt);
    this.#listener = listener;
    this.#unwatch ??= this.#host.records.watch?.((key) => key.partition === partition && this.#loop.hint());
    this.#loop.start();
  }

  stopListening(): void {
    this.#unwatch?.();
    this.#loop.stop();
    this.#openRequests.clear();
    this.#listener = undefined;
    this.#unwatch = undefined;
  }

  /** Resolves to the number of packets, once they are all written. */
  async flushed(): Promise<number> {
    await this.#outbox.flushed();
    return this.#outbox.packetCount;
  }

  async #poll(): Promise<PollResult> {
    const before = this.#inbox.packetCount;
    try {
      for (const message of await this.#inbox.read(PACKETS_PER_POLL)) {
        this.#openRequests.delete(message.head.requestId as string);
        this.#listener?.(message);
      }
    } catch (error) {
      if (this.#listener !== undefined) this.#onError(error);
      this.stopListening();
    }
    const read = this.#inbox.packetCount - before;
    return read === PACKETS_PER_POLL ? 'more' : read > 0 ? 'changed' : 'unchanged';
  }
}
