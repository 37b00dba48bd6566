import type { Clock } from '../protocol/clock.js';
import { Admission } from './admission.js';

/** A cap on attempts in flight. One is shared by all calls that name no cap of their own. */
export interface Slots {
  readonly cap: number;
  used: number;
}

export interface Sender {
  /** Sends one batch if it has one and a slot for it, and says whether it did. */
  trySend(): boolean;
}

/** Lets the runs of a runtime send in turn, so that none starves another of the slots that they share. */
export class Dispatcher {
  readonly admission: Admission;
  readonly #clock: Clock;
  /** Whoever sent last goes to the back. */
  readonly #senders = new Set<Sender>();
  #isDue = false;

  constructor(clock: Clock, warn: (message: string) => void) {
    this.#clock = clock;
    this.admission = new Admission(clock, warn);
  }

  add(sender: Sender): void {
    this.#senders.add(sender);
    this.wake();
  }

  remove(sender: Sender): void {
    this.#senders.delete(sender);
  }

  /** Something has changed that may let a batch go. */
  wake(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    this.#clock.defer(() => {
      this.#isDue = false;
      // A set's iterator also visits what is added behind it, so this goes round until nobody has more to send.
      for (const sender of this.#senders) {
        if (!this.admission.isOpen) return;
        if (sender.trySend() && this.#senders.delete(sender)) this.#senders.add(sender);
      }
    });
  }
}
