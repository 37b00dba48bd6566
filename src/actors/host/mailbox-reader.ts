// Reads an actor's mailbox, each packet once and in order.

import { fetchPayload } from '../../backends/payloads.js';
import type { TimedStorage } from '../../backends/ports.js';
import { countFrom } from '../../common/collections.js';
import { PollingLoop, type PollResult } from '../../common/polling-loop.js';
import { decodeBlob, lengthOf } from '../../protocol/blob.js';
import type { ActorEvent } from '../../protocol/events.js';
import { PACKET_MESSAGES, type ToActor } from '../messages.js';
import type { Lease } from '../store/lease.js';
import { fetchPacket, findPackets, type Packet } from '../store/mailbox.js';
import type { QueuedCall, SerialRange } from './call-queue.js';

const MAX_PER_POLL = 32;

export interface MailboxReaderHooks {
  onCall(call: QueuedCall): void;
  onMessage(caller: string, head: Exclude<ToActor, { kind: 'call' }>): void;
  /** Some packets have been passed on. With `isLoss`, at least one of them had been lost. */
  onRead(isLoss: boolean): void;
  /** Whether so many calls wait that no more should be read. */
  isFull(): boolean;
  onError(error: unknown): void;
}

export class MailboxReader {
  /** How many packets have been read, by this executor and those before it. */
  count = 0;
  readonly #event: ActorEvent;
  readonly #host: TimedStorage;
  readonly #hooks: MailboxReaderHooks;
  readonly #loop: PollingLoop;
  /** By place, the blobs of packets that may have open calls. */
  readonly #blobs = new Map<number, string>();
  #callCount = 0;
  /** How many packets the next poll asks for. */
  #width = 2;
  #isStopped = false;

  constructor(event: ActorEvent, host: TimedStorage, hooks: MailboxReaderHooks) {
    this.#event = event;
    this.#host = host;
    this.#hooks = hooks;
    const poll = (): Promise<PollResult> =>
      this.#read().catch((error: unknown) => {
        hooks.onError(error);
        return 'unchanged';
      });
    this.#loop = new PollingLoop(host.clock, { poll, waitRange: () => event.messageMs.poll });
  }

  /** Finds the calls that earlier executors left open. */
  async restore({ read, open, crashCounts }: Lease): Promise<void> {
    const text = open && decodeBlob(await fetchPayload(this.#host.blobs, open), 'The list of its open calls')[0];
    const ranges: SerialRange[] = text ? JSON.parse(text.toString()) : [];
    const spans = ranges.map((range) => range.map((serial) => Math.floor(serial / PACKET_MESSAGES)) as SerialRange);
    const places = [...new Set(spans.flatMap(([first, last]) => countFrom(first, last - first + 1)))];
    const charged = new Map(crashCounts);
    let at = 0;
    const onCall = (call: QueuedCall): void => {
      while (call.serial > (ranges[at]?.[1] ?? Number.POSITIVE_INFINITY)) at++;
      if (call.serial < (ranges[at]?.[0] ?? Number.POSITIVE_INFINITY)) return;
      // Calls that have finished may lie between two ranges, in packets that are not read again.
      this.#hooks.onCall({ ...call, nth: call.nth + at, crashes: charged.get(call.serial) ?? 0 });
    };
    for (let from = 0; from < places.length; from += MAX_PER_POLL) {
      const some = places.slice(from, from + MAX_PER_POLL);
      const rows = await findPackets(this.#host.records, this.#event, some);
      const packets = await Promise.all(rows.map((row) => fetchPacket(this.#host, row)));
      for (const [nth, packet] of packets.entries()) this.#pass(some[nth] as number, packet, onCall);
    }
    this.#callCount += ranges.length + 1;
    this.count = read;
  }

  /**
   * Reads all that there is, so that no call starts whose cancellation is already in the mailbox, and then keeps
   * polling.
   */
  async listen(): Promise<void> {
    while ((await this.#read()) === 'more');
    if (!this.#isStopped) this.#loop.start();
  }

  stop(): void {
    this.#isStopped = true;
    this.#loop.stop();
  }

  expectChange(): void {
    this.#loop.expectChange();
  }

  hint(): void {
    this.#loop.hint();
  }

  /** Gives up the blobs of the packets that lie wholly before a serial. */
  takeBlobsBefore(serial: number): string[] {
    const spent = [...this.#blobs].filter(([place]) => (place + 1) * PACKET_MESSAGES <= serial);
    for (const [place] of spent) this.#blobs.delete(place);
    return spent.map(([, key]) => key);
  }

  async #read(): Promise<PollResult> {
    if (this.#hooks.isFull()) return 'unchanged';
    const rows = await findPackets(this.#host.records, this.#event, countFrom(this.count, this.#width));
    const gap = rows.indexOf(undefined);
    // Packets that have blobs may be large, so few of those are fetched at once.
    const tooMany = rows.map((row, at) => (row?.body.includes('"key"') ? at : -1)).filter((at) => at >= 0)[4];
    const found = rows.slice(0, Math.min(gap === -1 ? rows.length : gap, tooMany ?? rows.length));
    const packets = await Promise.all(found.map((row) => fetchPacket(this.#host, row)));
    this.#width = Math.min(MAX_PER_POLL, 2 * Math.max(1, found.length));
    if (found.length === 0 || this.#isStopped) return 'unchanged';
    for (const packet of packets) this.#pass(this.count++, packet, this.#hooks.onCall);
    this.#hooks.onRead(packets.some(({ messages }) => messages.length === 0));
    return found.length === gap ? 'changed' : 'more';
  }

  #pass(place: number, { messages, blobKey }: Packet, onCall: (call: QueuedCall) => void): void {
    if (blobKey !== undefined) this.#blobs.set(place, blobKey);
    let caller = '';
    for (const [at, { head, values }] of messages.entries()) {
      if (head.kind === 'from') caller = head.caller;
      if (head.kind !== 'call') this.#hooks.onMessage(caller, head);
      else {
        const serial = place * PACKET_MESSAGES + at;
        onCall({ serial, nth: this.#callCount++, caller, values, bytes: lengthOf(values), crashes: 0, ...head });
      }
    }
  }
}
