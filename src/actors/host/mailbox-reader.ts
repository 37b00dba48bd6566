import { lengthOf, openBlob } from '../../protocol/blob.js';
import type { ActorEvent } from '../../protocol/events.js';
import { countFrom } from '../../worker/job-watch.js';
import { PACKET_MESSAGES, type ToActor } from '../messages.js';
import type { Lease } from '../store/lease.js';
import { fetchPacket, findPackets, type Packet } from '../store/mailbox.js';
import { fetchPayload } from '../store/payload.js';
import type { Registry } from '../store/registry.js';
import type { QueuedCall, SerialRange } from './call-queue.js';

const MOST_PER_LOOK = 32;

export interface MailboxReaderHooks {
  onCall(call: QueuedCall): void;
  onMessage(caller: string, head: Exclude<ToActor, { kind: 'call' }>): void;
  /** Some packets have been passed on, of which one at least had been lost if `isLoss`. */
  onRead(isLoss: boolean): void;
  /** Whether so many calls wait that no more should be read. */
  isFull(): boolean;
  onError(error: unknown): void;
}

/** Reads an actor's mailbox, each packet once and in order. */
export class MailboxReader {
  /** How many packets have been read, by this executor and those before it. */
  count = 0;
  readonly #event: ActorEvent;
  readonly #host: Registry;
  readonly #hooks: MailboxReaderHooks;
  /** By place, the blobs of packets that may have open calls. */
  readonly #blobs = new Map<number, string>();
  #calls = 0;
  #width = 2;
  #waitMs = 0;
  #isListening = false;
  #isLooking = false;
  #isHinted = false;
  #cancelLook: (() => void) | undefined;

  constructor(event: ActorEvent, host: Registry, hooks: MailboxReaderHooks) {
    this.#event = event;
    this.#host = host;
    this.#hooks = hooks;
  }

  /** Finds the calls that earlier executors left open. */
  async restore({ read, open, charges }: Lease): Promise<void> {
    const text = open && openBlob(await fetchPayload(this.#host.blobs, open), 'The list of its open calls')[0];
    const ranges: SerialRange[] = text ? JSON.parse(text.toString()) : [];
    const spans = ranges.map((range) => range.map((serial) => Math.floor(serial / PACKET_MESSAGES)) as SerialRange);
    const places = [...new Set(spans.flatMap(([first, last]) => countFrom(first, last - first + 1)))];
    const charged = new Map(charges);
    let at = 0;
    const onCall = (call: QueuedCall): void => {
      while (call.serial > (ranges[at]?.[1] ?? Number.POSITIVE_INFINITY)) at++;
      if (call.serial < (ranges[at]?.[0] ?? Number.POSITIVE_INFINITY)) return;
      // Calls that have finished may lie between two ranges, in packets that are not read again.
      this.#hooks.onCall({ ...call, nth: call.nth + at, charges: charged.get(call.serial) ?? 0 });
    };
    for (let from = 0; from < places.length; from += MOST_PER_LOOK) {
      const some = places.slice(from, from + MOST_PER_LOOK);
      const rows = await findPackets(this.#host, this.#event, some);
      const packets = await Promise.all(rows.map((row) => fetchPacket(this.#host, row)));
      for (const [nth, packet] of packets.entries()) this.#pass(some[nth] as number, packet, onCall);
    }
    this.#calls += ranges.length + 1;
    this.count = read;
  }

  /** Reads all that there is, so that no call starts whose cancellation is already in the mailbox. Then keeps looking. */
  async listen(): Promise<void> {
    this.#isListening = true;
    this.#isLooking = true;
    while ((await this.#read()) === 'more');
    this.#isLooking = false;
    this.expectNews();
  }

  stop(): void {
    this.#isListening = false;
    this.#cancelLook?.();
  }

  /** Results have gone out, and so further calls are likely. */
  expectNews(): void {
    const [least] = this.#event.mailMs.poll;
    if (this.#waitMs === least && !this.#isHinted) return;
    this.#waitMs = least;
    if (!this.#isLooking) this.#lookIn(this.#isHinted ? 0 : least);
  }

  async look(): Promise<void> {
    this.#isHinted = this.#isLooking;
    if (this.#isLooking || !this.#isListening) return;
    this.#isLooking = true;
    const found = await this.#read().catch(this.#hooks.onError);
    this.#isLooking = false;
    const [least, most] = this.#event.mailMs.poll;
    this.#waitMs = found === 'none' ? Math.min(most, this.#waitMs * 1.3) : least;
    if (this.#isHinted || found === 'more') void this.look();
    else this.#lookIn(this.#waitMs);
  }

  /** Gives up the blobs of the packets that lie wholly before a serial. */
  takeBlobsBefore(serial: number): string[] {
    const spent = [...this.#blobs].filter(([place]) => (place + 1) * PACKET_MESSAGES <= serial);
    for (const [place] of spent) this.#blobs.delete(place);
    return spent.map(([, key]) => key);
  }

  #lookIn(ms: number): void {
    this.#cancelLook?.();
    if (this.#isListening) this.#cancelLook = this.#host.clock.after(ms, () => void this.look());
  }

  async #read(): Promise<'none' | 'some' | 'more'> {
    if (this.#hooks.isFull()) return 'none';
    const rows = await findPackets(this.#host, this.#event, countFrom(this.count, this.#width));
    const gap = rows.indexOf(undefined);
    // Packets that have blobs may be large, so few of those are fetched at once.
    const tooMany = rows.map((row, at) => (row?.body.includes('"key"') ? at : -1)).filter((at) => at >= 0)[4];
    const found = rows.slice(0, Math.min(gap === -1 ? rows.length : gap, tooMany ?? rows.length));
    const packets = await Promise.all(found.map((row) => fetchPacket(this.#host, row)));
    this.#width = Math.min(MOST_PER_LOOK, 2 * Math.max(1, found.length));
    if (found.length === 0 || !this.#isListening) return 'none';
    for (const packet of packets) this.#pass(this.count++, packet, this.#hooks.onCall);
    this.#hooks.onRead(packets.some(({ messages }) => messages.length === 0));
    return found.length === gap ? 'some' : 'more';
  }

  #pass(place: number, { messages, blobKey }: Packet, onCall: (call: QueuedCall) => void): void {
    if (blobKey !== undefined) this.#blobs.set(place, blobKey);
    let caller = '';
    for (const [at, { head, values }] of messages.entries()) {
      if (head.kind === 'from') caller = head.caller;
      if (head.kind !== 'call') this.#hooks.onMessage(caller, head);
      else {
        const { call, method, group, events, isKept } = head;
        const serial = place * PACKET_MESSAGES + at;
        onCall({
          serial,
          nth: this.#calls++,
          caller,
          call,
          method,
          group,
          events,
          isKept,
          values,
          bytes: lengthOf(values),
          charges: 0,
        });
      }
    }
  }
}
