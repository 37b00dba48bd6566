import { type AttemptAddress, attemptBlobKey } from '../protocol/addresses.js';
import { joined, lengthOf, type Pieces } from '../protocol/blob.js';
import { type BatchEvent, MAX_EVENT_BYTES } from '../protocol/events.js';
import { type Beat, type Completion, cancel, readAttempt, revoke, tombstone, withdraw } from '../protocol/records.js';
import type { Row, Write } from '../protocol/rows.js';
import { DamagedData } from '../protocol/version.js';
import type { Ticket } from './admission.js';
import type { Engine } from './engine.js';
import type { Watcher } from './poller.js';

/** An executor is taken to be dead when it has missed this many beats, and has been silent for this long. */
export const DEAD = { beats: 2.5, ms: 20_000 };

/** `void`: the attempt came to nothing, through no fault of its items. `lost`: its executor died at work. */
export type AttemptEnd = { kind: 'done'; completion: Completion } | { kind: 'void' } | { kind: 'lost' };

export interface Sending {
  event: BatchEvent;
  input: Pieces;
  memoryMb?: number;
  /** What must be stored before any executor starts. */
  prepared: Promise<void>;
  onBeat(beat: Beat): void;
  isPaused(): boolean;
}

/** One attempt, from its sending until its row can no longer change. */
export class AttemptMonitor implements Watcher {
  readonly address: AttemptAddress;
  readonly ended: Promise<AttemptEnd>;
  readonly isPaused: () => boolean;
  isCancelled = false;
  readonly #engine: Engine;
  readonly #onBeat: (beat: Beat) => void;
  readonly #ticket: Ticket;
  readonly #deadAfterMs: number;
  #settle!: { resolve(ending: AttemptEnd): void; reject(error: unknown): void };
  #isOver = false;
  #isSent = false;
  #isWriting = false;
  #executorEnded = false;
  /** The count of the last beat seen. Without one the attempt is unclaimed. */
  #beats: number | undefined;
  #mail: number | undefined;
  #quietMs = 0;

  constructor(engine: Engine, sending: Sending) {
    this.#engine = engine;
    this.address = sending.event.attempt;
    this.#onBeat = sending.onBeat;
    this.isPaused = () => !this.isCancelled && sending.isPaused();
    this.#deadAfterMs = Math.max(DEAD.ms, DEAD.beats * sending.event.beatMs);
    this.#ticket = engine.dispatcher.admission.enter();
    const settled = new Promise<AttemptEnd>((resolve, reject) => {
      this.#settle = { resolve, reject };
    });
    const isInline = JSON.stringify(sending.event).length + (lengthOf(sending.input) * 4) / 3 < MAX_EVENT_BYTES;
    const sent = this.#send(sending, isInline).catch((error: unknown) => this.fail(error));
    this.ended = settled.finally(() => {
      if (isInline) return undefined;
      return sent.then(() => engine.sweeper.add(attemptBlobKey(this.address, 'input')));
    });
  }

  /** Asks the executor to stop and record what it has finished. The attempt then ends as any other does. */
  cancel(): void {
    if (this.#isOver || this.isCancelled) return;
    this.isCancelled = true;
    if (!this.#isSent) this.#end({ kind: 'void' });
    else this.#writeCancel().catch((error: unknown) => this.fail(error));
  }

  observe(row: Row | undefined, watchedMs: number): boolean {
    const { admission } = this.#engine.dispatcher;
    this.#quietMs += watchedMs;
    if (row === undefined) {
      const isLate = this.#quietMs > admission.claimTimeoutMs;
      if (isLate && !this.#isWriting) admission.timedOut(this.#ticket);
      if (isLate || this.#executorEnded) this.#close(withdraw, { kind: 'void' });
      return false;
    }
    let record: ReturnType<typeof readAttempt>;
    try {
      record = readAttempt(row);
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      this.#engine.warn(`${error.message}. Its batch is computed again.`);
      this.#close(tombstone, { kind: 'void' });
      return true;
    }
    // Our own revoke is reported by its write. Any other is from whoever deleted the checkpoint.
    if (record.state === 'revoked') return this.#isWriting || this.#end({ kind: 'void' });
    const isNewlyClaimed = this.#beats === undefined;
    if (isNewlyClaimed) {
      this.#beats = -1;
      this.#quietMs = 0;
      admission.claimed(this.#ticket);
      this.#engine.dispatcher.wake();
    }
    if (record.state === 'done') {
      if (this.address.run.generation === undefined) this.#engine.backend.records.forget?.([row]);
      return this.#end({ kind: 'done', completion: record.completion });
    }
    const mailBefore = this.#mail;
    if (record.state === 'running' && record.beat.count !== this.#beats) {
      this.#mail = record.beat.mail;
      this.#beats = record.beat.count;
      this.#quietMs = 0;
      this.#onBeat(record.beat);
    }
    const isDead = this.#executorEnded || this.#quietMs > this.#deadAfterMs;
    if (isDead) this.#close(revoke, { kind: 'lost' });
    return isNewlyClaimed || this.#mail !== mailBefore;
  }

  fail(error: unknown): void {
    if (this.#leave()) this.#settle.reject(error);
  }

  async #send({ event, input, memoryMb, prepared }: Sending, isInline: boolean): Promise<void> {
    const { backend, poller } = this.#engine;
    await Promise.all([prepared, isInline || backend.blobs.put(attemptBlobKey(this.address, 'input'), input)]);
    if (this.#isOver) return;
    this.#isSent = true;
    this.#ticket.sentAt = this.#engine.clock.now();
    const onEnd = (error?: Error): void => {
      this.#executorEnded = true;
      if (error !== undefined) this.fail(error);
      else if (!this.#isOver) poller.hint();
    };
    // Watched from before the invoke returns: one whose reply is lost may already be running.
    poller.watch(this);
    await backend.invoker.invoke(isInline ? { ...event, input: joined(input).toString('base64') } : event, {
      memoryMb,
      onEnd,
    });
  }

  async #writeCancel(): Promise<void> {
    const { backend, clock, poller } = this.#engine;
    if (this.#beats === undefined && (await backend.records.put(withdraw(this.address, clock.date())))) {
      this.#end({ kind: 'void' });
      return;
    }
    await backend.records.put(cancel(this.address, clock.date()));
    poller.hint();
  }

  /** Ends the attempt by a conditional write. If the executor wrote first, the next poll shows what. */
  #close(write: (attempt: AttemptAddress, date: number) => Write, ending: AttemptEnd): void {
    if (this.#isWriting) return;
    this.#isWriting = true;
    const { backend, clock, sweeper } = this.#engine;
    backend.records.put(write(this.address, clock.date())).then(
      (held) => {
        this.#isWriting = false;
        if (!held) return;
        // The executor may have stored results and died before it could record them.
        if (write !== withdraw)
          for (const part of ['results', 'index'] as const) sweeper.add(attemptBlobKey(this.address, part));
        this.#end(ending);
      },
      (error: unknown) => this.fail(error),
    );
  }

  #end(ending: AttemptEnd): true {
    if (this.#leave()) this.#settle.resolve(ending);
    return true;
  }

  #leave(): boolean {
    if (this.#isOver) return false;
    this.#isOver = true;
    this.#engine.poller.unwatch(this);
    this.#engine.dispatcher.admission.leave(this.#ticket);
    return true;
  }
}

/** Deletes an attempt's blobs and leaves a tombstone, which also stops an executor that is still at work on it. */
export async function eraseAttempt({ backend, clock, sweeper }: Engine, address: AttemptAddress): Promise<void> {
  await backend.records.put(tombstone(address, clock.date()));
  for (const part of ['results', 'index'] as const) sweeper.add(attemptBlobKey(address, part));
}
