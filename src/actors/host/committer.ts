import { homePrefix, transitPrefix } from '../../protocol/actors.js';
import { sealPieces } from '../../protocol/blob.js';
import type { ActorEvent } from '../../protocol/events.js';
import { type Message, sealPacket } from '../../protocol/mail.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import type { ToCaller } from '../messages.js';
import type { Lease, Receipt, Status } from '../store/lease.js';
import { type PayloadRef, storePayload } from '../store/payload.js';
import { archiveReceipt } from '../store/receipts.js';
import type { Registry } from '../store/registry.js';
import type { SerialRange } from './call-queue.js';
import type { LeaseHolder } from './lease-holder.js';

/** What may ride in the lease row, which every beat writes again. */
const INLINE_BYTES = { receipt: 4096, state: 2048, open: 512 };

export interface MailboxProgress extends Pick<Lease, 'read' | 'floor' | 'charges' | 'running'> {
  ranges: SerialRange[];
  /** Blobs that nothing needs once this is committed. */
  spent: string[];
}

export interface CommitterParts {
  event: ActorEvent;
  host: Registry;
  leaseHolder: LeaseHolder;
  driverChannel: DriverChannel;
  /** Where the actor stands, with the outcomes that the committer has been given and no others. */
  progress(): MailboxProgress;
  /** Resolves once all that the calls have started so far would outlast this executor. */
  prepare(): Promise<void>;
  onCommitted(): void;
  onError(error: unknown): void;
}

/** Commits outcomes and the state that goes with them, as many in one write of the lease as have gathered since the last. */
export class Committer {
  /** The size of the outcomes that are not committed yet. */
  bytes = 0;
  readonly #parts: CommitterParts;
  /** How many commits each caller has read the receipts of. */
  readonly #seen = new Map<string, number>();
  #packetMessages = new Map<string, Message<ToCaller>[]>();
  #changes: Partial<Lease> = {};
  #state: Buffer | undefined;
  #next: Promise<void> | undefined;
  #last: Promise<void> = Promise.resolve();
  #deleting: Promise<unknown> = Promise.resolve();
  #committedAt = Number.NEGATIVE_INFINITY;
  #blobs = 0;
  #isAbandoned = false;

  constructor(parts: CommitterParts) {
    this.#parts = parts;
  }

  tell(caller: string, head: ToCaller, value?: Buffer): void {
    const packetMessages = this.#packetMessages.get(caller) ?? [];
    this.#packetMessages.set(caller, packetMessages);
    packetMessages.push({ head, values: value ? [value] : [] });
    this.bytes += value?.length ?? 0;
    void this.commit();
  }

  note(changes: Partial<Lease>, state?: Buffer): void {
    Object.assign(this.#changes, changes);
    this.#state = state ?? this.#state;
    void this.commit();
  }

  acknowledge(caller: string, seen: number): void {
    this.#seen.set(caller, seen);
  }

  /** Resolves once all that it has been told so far is committed, or never can be. */
  commit(): Promise<void> {
    if (this.#next !== undefined) return this.#next;
    const { event, host } = this.#parts;
    this.#next = this.#last.then(async () => {
      // One row can be written only so often.
      const waitMs = this.#committedAt + event.mailMs.spacing / 2 - host.clock.now();
      await new Promise<void>((resolve) =>
        waitMs > 0 ? host.clock.after(waitMs, resolve) : host.clock.defer(resolve),
      );
      this.#next = undefined;
      await this.#write('awake');
    });
    this.#last = this.#next;
    return this.#next;
  }

  /** Commits nothing until `restoring` is done, as the call queue lacks calls until then. */
  holdDuring(restoring: Promise<void>): Promise<void> {
    this.#last = restoring.catch(() => {
      this.#isAbandoned = true;
    });
    return restoring;
  }

  /** Commits what is left, in the write that gives up the lease. */
  async close(status: Status): Promise<void> {
    await this.#last;
    await this.#write(status);
    await this.#deleting;
  }

  /** What is not committed by now never will be, and its calls run again. */
  async abandon(): Promise<void> {
    this.#isAbandoned = true;
    await this.#last;
    await this.#deleting;
  }

  async #write(status: Status): Promise<void> {
    if (this.#isAbandoned) return;
    const { event, host, leaseHolder, progress, prepare, onCommitted, onError } = this.#parts;
    const [packetMessages, changes, state, bytes] = [this.#packetMessages, this.#changes, this.#state, this.bytes];
    const { ranges, spent, ...position } = progress();
    [this.#packetMessages, this.#changes, this.#state] = [new Map(), {}, undefined];
    const before = leaseHolder.lease;
    const isUnread = before.receipt?.some(({ caller }) => (this.#seen.get(caller) ?? 0) < before.commits);
    this.#committedAt = host.clock.now();
    try {
      const [receipt, saved, open] = await Promise.all([
        this.#storeReceipt(packetMessages),
        state ? this.#storeAtHome(state, 'state') : before.state,
        ranges.length > 0 ? this.#storeAtHome(Buffer.from(JSON.stringify(ranges)), 'open') : undefined,
        packetMessages.size > 0 && isUnread && archiveReceipt(host, event, before),
        prepare(),
      ]);
      const told = receipt.length > 0 ? { receipt, commits: before.commits + 1 } : {};
      if (
        this.#isAbandoned ||
        !(await leaseHolder.write({ ...changes, ...position, ...told, state: saved, open }, status))
      )
        return;
      this.#delete([...spent, state && before.state?.key, before.open?.key]);
      this.bytes -= bytes;
      onCommitted();
    } catch (error) {
      // A later commit would count these calls as finished, though nobody has their outcomes.
      this.#isAbandoned = true;
      onError(error);
    }
  }

  #storeReceipt(packetMessages: ReadonlyMap<string, Message<ToCaller>[]>): Promise<Receipt> {
    const { event, host, driverChannel } = this.#parts;
    const storing = [...packetMessages].map(async ([caller, messages]) => {
      const stored = await driverChannel.store(messages.flatMap(({ values }) => values));
      let taken = 0;
      const packet = sealPacket(
        messages.map(({ head, values }) => ({ head, values: values.map(() => stored[taken++] as Buffer) })),
      );
      const key = this.#newKey(transitPrefix(event.actor), 'receipt');
      return {
        caller,
        parcel: await storePayload(host.blobs, packet, key, INLINE_BYTES.receipt / packetMessages.size),
      };
    });
    return Promise.all(storing);
  }

  #storeAtHome(bytes: Buffer, kind: 'state' | 'open'): Promise<PayloadRef> {
    const { event, host } = this.#parts;
    return storePayload(
      host.blobs,
      sealPieces([bytes]),
      this.#newKey(homePrefix(event.actor), kind),
      INLINE_BYTES[kind],
    );
  }

  #newKey(prefix: string, kind: string): string {
    return `${prefix}${this.#parts.leaseHolder.id}-${this.#blobs++}.${kind}`;
  }

  /** A blob that stays costs only storage, and goes with its actor. */
  #delete(given: readonly (string | undefined)[]): void {
    const keys = given.filter((key) => key !== undefined);
    if (keys.length > 0)
      this.#deleting = Promise.allSettled([this.#deleting, this.#parts.host.blobs.delete(keys)]).then(() => {});
  }
}
