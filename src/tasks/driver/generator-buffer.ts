// Holds what a generator task has yielded until it is read.

import { Notifier } from '../../common/async.js';
import { storedKeyOf } from '../../protocol/values/entries.js';
import { ALLOWANCE_BYTES, FIRST_ALLOWANCE } from '../messages.js';
import type { EncodedValue } from './value-store.js';

const MAX_ALLOWANCE = 4096;

/**
 * Holds the values that a generator has yielded and its reader has not taken, and decides when the generator may yield
 * more.
 */
export class GeneratorBuffer {
  /** Whether the task has turned out to be a generator. */
  isGenerator = false;
  hasReader = false;
  /** How many values have ever been accepted, and how many the generator's present attempt has yielded. */
  accepted = 0;
  yielded = 0;
  #unread: EncodedValue[] = [];
  #allowance = FIRST_ALLOWANCE;
  #isGathered = false;
  #hasReaderWaited = false;
  #onRoom: (() => void) | undefined;
  readonly #changed = new Notifier();

  get unread(): readonly EncodedValue[] {
    return this.#unread;
  }

  /** Starts an attempt. It yields again what earlier attempts did, and those values are skipped. */
  begin(): void {
    this.isGenerator = true;
    this.yielded = 0;
  }

  push(value: EncodedValue): void {
    if (this.yielded++ < this.accepted) return;
    this.accepted++;
    this.#unread.push(value);
    this.wake();
  }

  /** Someone wants all the values at once, so the generator is not held back. */
  gather(): void {
    this.#isGathered = true;
    this.#offerRoom();
  }

  /** Calls back with how many more values the generator may yield. Returns a function that cancels the wait. */
  whenRoom(callback: (allowed: number) => void): () => void {
    // A reader that has been kept waiting shows that the allowance is too small for the round trip.
    if (this.#hasReaderWaited || this.#isGathered) this.#allowance = Math.min(MAX_ALLOWANCE, 2 * this.#allowance);
    this.#hasReaderWaited = false;
    const onRoom = (): void => callback(this.#allowance);
    this.#onRoom = onRoom;
    this.#offerRoom();
    return () => {
      if (this.#onRoom === onRoom) this.#onRoom = undefined;
    };
  }

  /** Takes the next values: as many as are small, or one that is large. */
  take(): EncodedValue[] {
    let bytes = 0;
    const end = this.#unread.findIndex(({ entry }) => {
      bytes += storedKeyOf(entry) === undefined ? entry.length : ALLOWANCE_BYTES / 8;
      return bytes >= ALLOWANCE_BYTES / 2;
    });
    const taken = this.#unread.splice(0, end === -1 ? this.#unread.length : end + 1);
    this.#offerRoom();
    return taken;
  }

  /** Resolves once there are values, or the task has ended. */
  changed(): Promise<void> {
    this.#hasReaderWaited = true;
    return this.#changed.wait();
  }

  wake(): void {
    this.#changed.notify();
  }

  #offerRoom(): void {
    const onRoom = this.#onRoom;
    if (onRoom === undefined || (this.#unread.length > 0 && !(this.#isGathered && !this.hasReader))) return;
    this.#onRoom = undefined;
    onRoom();
  }
}
