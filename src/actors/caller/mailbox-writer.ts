import type { Engine } from '../../driver/engine.js';
import { callsKey } from '../../protocol/actors.js';
import { lengthOf } from '../../protocol/blob.js';
import type { Message } from '../../protocol/mail.js';
import { PACKET_MESSAGES, type ToActor } from '../messages.js';
import { appendPacket, type ReplicaId } from '../store/mailbox.js';

const PACKET_BYTES = 8 * 2 ** 20;

/** A mailbox keeps this many of its finished packets, so that no caller whose view is a moment old takes a used place. */
const KEPT_PACKETS = 32;

export interface OutgoingMessage extends Message<ToActor> {
  /** Set once it is written. */
  serial?: number;
}

export interface MailboxWriterHooks {
  /** Resolves once the lease has been read. */
  ready(): Promise<void> | undefined;
  /** What is known now: how many packets the actor has read, and how many of its commits this driver has. */
  position(): { read: number; seen: number };
  onSent(): void;
  /** Nothing that was waiting has been written, but for perhaps the first packet of it. */
  onError(error: unknown): void;
}

/** Writes to an actor's mailbox in order, as many messages to a packet as have gathered since the last. */
export class MailboxWriter {
  readonly #engine: Engine;
  readonly #replicaId: ReplicaId;
  readonly #hooks: MailboxWriterHooks;
  #waiting: OutgoingMessage[] = [];
  #sending: Promise<void> | undefined;
  #next = 0;
  /** Where its packets are, if the backend can forget them. */
  readonly #places: number[] = [];
  #sentAt = Number.NEGATIVE_INFINITY;

  constructor(engine: Engine, replicaId: ReplicaId, hooks: MailboxWriterHooks) {
    this.#engine = engine;
    this.#replicaId = replicaId;
    this.#hooks = hooks;
  }

  post(outgoing: OutgoingMessage): void {
    this.#waiting.push(outgoing);
    this.#sending ??= this.#engine.dispatcher.during(this.#send()).catch((error: unknown) => {
      this.#waiting = [];
      this.#sending = undefined;
      this.#hooks.onError(error);
    });
  }

  /** Resolves once all that was posted is written, or has failed. */
  async flushed(): Promise<void> {
    await this.#sending;
  }

  /** The actor has finished every call in the packets before this place. */
  forgetBefore(place: number): void {
    const { actor, index } = this.#replicaId;
    while ((this.#places[0] ?? place) < place - KEPT_PACKETS)
      this.#engine.backend.records.forget?.([callsKey(actor, index, this.#places.shift() as number)]);
  }

  async #send(): Promise<void> {
    const { id: caller, backend, clock } = this.#engine;
    const { ready, position, onSent } = this.#hooks;
    do {
      // The mailbox shares a partition with the lease, whose writes must not be throttled.
      const waitMs = this.#sentAt + backend.tuning.mailMs / 2 - clock.now();
      await new Promise<void>((resolve) => (waitMs > 0 ? clock.after(waitMs, resolve) : clock.defer(resolve)));
      await ready();
      this.#sentAt = clock.now();
      const packetMessages = this.#take();
      const from: OutgoingMessage = { head: { kind: 'from', caller, seen: position().seen }, values: [] };
      const taken = (): number => Math.max(this.#next, position().read);
      const place = await appendPacket({ ...backend, clock }, this.#replicaId, [from, ...packetMessages], taken);
      this.#next = place + 1;
      if (backend.records.forget !== undefined) this.#places.push(place);
      for (const [at, outgoing] of packetMessages.entries()) outgoing.serial = place * PACKET_MESSAGES + 1 + at;
      onSent();
    } while (this.#waiting.length > 0);
    this.#sending = undefined;
  }

  #take(): OutgoingMessage[] {
    let bytes = 0;
    const last = this.#waiting.findIndex(({ values }, at) => {
      bytes += lengthOf(values);
      return bytes >= PACKET_BYTES || at === PACKET_MESSAGES - 2;
    });
    return this.#waiting.splice(0, last === -1 ? this.#waiting.length : last + 1);
  }
}
