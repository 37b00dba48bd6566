import type { Clock } from '../../protocol/clock.js';
import type { Message } from '../../protocol/mail.js';
import type { Notification, Request } from '../../tasks/messages.js';
import type { QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';

/** While other calls wait behind it, a generator may run this far ahead of its reader, who may be waiting for those. */
const AHEAD = { bytes: 16 * 2 ** 20, bytesPerValue: 100, step: 1024 };

export const UNREAD_MS = 60_000;

type GeneratorHead = Extract<Notification | Request, { kind: 'generator' | 'yield' | 'room' }>;

export interface GeneratorParts {
  clock: Clock;
  committer: Committer;
  reply(message: Message): void;
  /** Whether something else cannot go on until this call has ended. */
  isInTheWay(call: QueuedCall): boolean;
  /** It has been in the way for long, and nobody reads it. */
  onUnread(call: QueuedCall): void;
}

interface Generating {
  aheadBytes: number;
  /** Set while it waits for room. */
  ask?: string;
  cancelTimer?: () => void;
}

/** Sends what the generator methods of one runner yield to their callers, and holds them back for their readers. */
export class Generators {
  readonly #parts: GeneratorParts;
  readonly #calls = new Map<QueuedCall, Generating>();

  constructor(parts: GeneratorParts) {
    this.#parts = parts;
  }

  static concerns(head: { kind: string }): head is GeneratorHead {
    return head.kind === 'generator' || head.kind === 'yield' || head.kind === 'room';
  }

  hear(call: QueuedCall, head: GeneratorHead, value: Buffer | undefined): void {
    const generating = this.#calls.get(call) ?? { aheadBytes: 0 };
    this.#calls.set(call, generating);
    if (head.kind === 'room') generating.ask = head.ask;
    if (head.kind === 'yield') generating.aheadBytes += (value as Buffer).length + AHEAD.bytesPerValue;
    const told = head.kind === 'yield' ? { kind: head.kind, holds: head.holds } : { kind: head.kind };
    if (!call.isClosed) this.#parts.committer.tell(call.caller, { ...told, call: call.call }, value);
    if (head.kind === 'room') this.review();
  }

  /** Its reader has caught up. */
  grant(call: QueuedCall, allowed: number): void {
    const generating = this.#calls.get(call);
    if (generating === undefined) return;
    generating.aheadBytes = 0;
    this.#resume(generating, allowed);
  }

  review(): void {
    const { clock, isInTheWay, onUnread } = this.#parts;
    for (const [call, generating] of this.#calls) {
      if (generating.ask === undefined) continue;
      // One that was cancelled finds that out at its next value, and runs its `finally`.
      if (call.isClosed) this.#resume(generating, 1);
      else if (!isInTheWay(call)) this.#stopTimer(generating);
      else if (generating.aheadBytes < AHEAD.bytes) this.#resume(generating, AHEAD.step);
      else generating.cancelTimer ??= clock.after(UNREAD_MS, () => onUnread(call));
    }
  }

  forget(call: QueuedCall): void {
    this.#calls.get(call)?.cancelTimer?.();
    this.#calls.delete(call);
  }

  #resume(generating: Generating, allowed: number): void {
    const head = { kind: 'reply', ask: generating.ask, allowed };
    this.#stopTimer(generating);
    generating.ask = undefined;
    if (head.ask !== undefined) this.#parts.reply({ head, values: [] });
  }

  #stopTimer(generating: Generating): void {
    generating.cancelTimer?.();
    generating.cancelTimer = undefined;
  }
}
