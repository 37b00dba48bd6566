import { sealInput } from '../protocol/batch-blobs.js';
import type { Beat } from '../protocol/records.js';
import { Attempt, type Ending, eraseAttempt } from './attempt.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from './batch-size.js';
import { Collector } from './collector.js';
import type { Sender } from './dispatcher.js';
import type { Engine } from './engine.js';
import { Flight } from './flight.js';
import { encodedArgs, firstIndex, type ItemList, sliceItems } from './items.js';
import { RateLimit } from './rate-limit.js';
import { type Batch, NO_HISTORY, ResendQueue } from './resend-queue.js';
import { RunPolicy } from './run-policy.js';
import type { Feed, RunCounts, RunSettings } from './run-settings.js';
import { StragglerWatch } from './speculation.js';

/** Sends one function's items in batches, until each has a final outcome or the run is stopped. */
export class Run implements Sender {
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  readonly #feed: Feed;
  readonly #counts: RunCounts;
  readonly #queue: ResendQueue;
  readonly #policy: RunPolicy;
  readonly #collector: Collector;
  readonly #rate: RateLimit | undefined;
  readonly #stragglers: StragglerWatch | undefined;
  readonly #flights = new Set<Flight>();
  /** Each attempt, with the end of all that follows from it. */
  readonly #inFlight = new Map<Attempt, Promise<void>>();
  #prepared: Promise<void> | undefined;
  #cancelRecheck: (() => void) | undefined;
  #attempts = 0;
  #stopped = false;

  constructor(engine: Engine, settings: RunSettings, feed: Feed, counts: RunCounts) {
    const { clock, dispatcher } = engine;
    const wake = (): void => dispatcher.wake();
    this.#engine = engine;
    this.#settings = settings;
    this.#feed = feed;
    this.#counts = counts;
    this.#queue = new ResendQueue(clock, wake);
    this.#policy = new RunPolicy(engine, settings, () => {
      const unread = feed.remaining();
      return unread === undefined ? undefined : unread + this.#queue.count;
    });
    this.#collector = new Collector(engine, settings, feed, this.#queue, counts);
    this.#rate = settings.rateLimit === undefined ? undefined : new RateLimit(settings.rateLimit, clock, wake);
    this.#stragglers = settings.speculate ? new StragglerWatch() : undefined;
    dispatcher.add(this);
  }

  /** The size of the results that are on their way to the feed. */
  get fetchingBytes(): number {
    return this.#collector.fetchingBytes;
  }

  /** How many items the next batch would have. */
  get batchSize(): number {
    return this.#policy.batchSize(this.#rate?.capacity);
  }

  trySend(): boolean {
    const { slots } = this.#settings;
    const allowed = this.#rate?.available ?? Number.POSITIVE_INFINITY;
    if (slots.used >= slots.cap || allowed === 0) return false;
    const batch = this.#nextBatch(Math.min(this.batchSize, allowed));
    const flight = batch === undefined ? this.#straggler(allowed) : new Flight(batch, this.#engine.clock.now());
    if (flight !== undefined) this.#send(flight);
    return flight !== undefined;
  }

  /** Sends items that are not the feed's next. */
  resend(items: ItemList): void {
    this.#queue.push({ items, history: NO_HISTORY });
  }

  /** Sends no more and cancels what is in flight. Resolves once that has ended and its scratch is deleted. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#engine.dispatcher.remove(this);
    this.#queue.close();
    this.#rate?.stop();
    this.#cancelRecheck?.();
    for (const attempt of this.#inFlight.keys()) attempt.cancel();
    await Promise.all(this.#inFlight.values());
    await this.#engine.sweeper.flush();
  }

  #nextBatch(count: number): Batch | undefined {
    const again = this.#queue.next;
    if (again !== undefined)
      return this.#feed.hasRoomFor(firstIndex(again.items)) ? this.#queue.take(count) : undefined;
    const items = this.#feed.take(count, this.#settings.batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES);
    return items && { items, history: NO_HISTORY };
  }

  /** A batch to send a second copy of, on a slot that nothing else has a use for. */
  #straggler(allowed: number): Flight | undefined {
    const { clock, dispatcher, backend } = this.#engine;
    const allowance = this.#stragglers?.allowance(this.#flights.size, backend.pace.batchMs[0]);
    if (allowance === undefined) return undefined;
    this.#cancelRecheck?.();
    let soonestMs = Number.POSITIVE_INFINITY;
    for (const flight of this.#flights) {
      if (flight.isRace || flight.kept > allowed) continue;
      soonestMs = Math.min(soonestMs, flight.sentAt + allowance(flight.kept) - clock.now());
      flight.isRace = soonestMs <= 0;
      if (flight.isRace) return flight;
    }
    if (Number.isFinite(soonestMs)) this.#cancelRecheck = clock.after(soonestMs, () => dispatcher.wake());
    return undefined;
  }

  #send(flight: Flight): void {
    const { address: run, slots, memoryMb } = this.#settings;
    const items = sliceItems(flight.items, 0, flight.kept);
    const returnTokens = this.#rate?.take(flight.kept);
    const onBeat = ({ keeps, allStarted }: Beat): void => {
      if (allStarted) returnTokens?.();
      if (keeps === undefined || keeps < 1 || keeps >= flight.kept || flight.isRace) return;
      const handedBack = sliceItems(items, keeps, flight.kept);
      flight.kept = keeps;
      this.#collector.spread({ items: handedBack, history: flight.history });
    };
    this.#prepared ??= this.#prepare();
    const input = sealInput(encodedArgs(items), items.keys);
    const event = this.#policy.event({ run, number: this.#attempts++ }, flight);
    const attempt = new Attempt(this.#engine, { event, input, memoryMb, prepared: this.#prepared, onBeat });
    flight.attempts.add(attempt);
    this.#flights.add(flight);
    slots.used++;
    this.#counts.invocations++;
    const settled = attempt.ended
      .finally(() => {
        slots.used--;
        returnTokens?.();
        this.#engine.dispatcher.wake();
      })
      .then((ending) => this.#land(flight, attempt, ending))
      .catch((error: unknown) => this.#feed.fail(error))
      .finally(() => this.#inFlight.delete(attempt));
    this.#inFlight.set(attempt, settled);
  }

  async #land(flight: Flight, attempt: Attempt, ending: Ending): Promise<void> {
    const { backend, clock } = this.#engine;
    const { address } = attempt;
    const completion = ending.kind === 'done' ? ending.completion : undefined;
    if (completion) this.#counts.costUsd += backend.batchCostUsd?.(completion.busyMs, this.#settings.memoryMb) ?? 0;
    // The loser's record must go, or a replay could give its result in place of the one that was yielded.
    if (!flight.land(attempt, ending)) return completion?.outcomes ? eraseAttempt(this.#engine, address) : undefined;
    this.#flights.delete(flight);
    if (this.#stopped) return completion?.outcomes ? this.#collector.discard(address) : undefined;
    if (completion !== undefined) {
      this.#policy.measure(completion, flight.isRace ? flight.kept : flight.items.args.length);
      if (!flight.isRace) this.#stragglers?.add(completion, clock.now() - flight.sentAt);
    }
    const { items, history, kept } = flight;
    await this.#collector.collect({ items, history, kept, address }, ending);
  }

  async #prepare(): Promise<void> {
    await Promise.all([this.#engine.code.ensure(this.#settings.code.blobs), this.#settings.prepare?.()]);
  }
}
