import type { AttemptAddress } from '../protocol/addresses.js';
import { BUDGET_WATCH_MS } from '../report/account.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from './batch-size.js';
import type { CapturedUse } from './captured-store.js';
import { Collector } from './collector.js';
import type { Sender } from './dispatcher.js';
import type { Engine } from './engine.js';
import { Flight } from './flight.js';
import { firstIndex, type ItemList, pickItems } from './items.js';
import { type Batch, NO_HISTORY, ResendQueue } from './resend-queue.js';
import { RunPolicy } from './run-policy.js';
import type { Feed, RunCounts, RunSettings } from './run-settings.js';
import { Sortie, type SortieParts } from './sortie.js';
import { StragglerWatch } from './speculation.js';

/** Sends one function's items in batches, until each has a final outcome or the run is stopped. */
export class Run implements Sender {
  readonly depth: number;
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  readonly #feed: Feed;
  readonly #counts: RunCounts;
  readonly #queue: ResendQueue;
  readonly #policy: RunPolicy;
  readonly #collector: Collector;
  readonly #stragglers: StragglerWatch | undefined;
  readonly #flights = new Set<Flight>();
  readonly #sorties = new Set<Sortie>();
  #prepared: Promise<void> | undefined;
  #captured: CapturedUse | undefined;
  #cancelRecheck: (() => void) | undefined;
  #attempts = 0;
  #stopped = false;

  constructor(engine: Engine, settings: RunSettings, feed: Feed, counts: RunCounts) {
    const { clock, dispatcher } = engine;
    this.depth = settings.depth;
    this.#engine = engine;
    this.#settings = settings;
    this.#feed = feed;
    this.#counts = counts;
    this.#queue = new ResendQueue(clock, () => dispatcher.wake());
    this.#policy = new RunPolicy(engine, settings, () => {
      const unread = feed.remaining();
      return unread === undefined ? undefined : unread + this.#queue.count;
    });
    this.#collector = new Collector(engine, settings, feed, this.#queue, counts, () =>
      Promise.all([engine.code.repair(settings.code), this.#captured?.repair?.()]),
    );
    this.#stragglers = settings.speculate ? new StragglerWatch() : undefined;
    dispatcher.add(this);
  }

  /** The size of the results that are on their way to the feed. */
  get fetchingBytes(): number {
    return this.#collector.fetchingBytes;
  }

  /** How many items the next batch would have. */
  get batchSize(): number {
    return this.#policy.batchSize(this.#settings.rate?.capacity);
  }

  get isDelayed(): boolean {
    return this.#queue.isDelayed || (this.#hasWork && this.#settings.rate?.available === 0);
  }

  get isStarved(): boolean {
    return this.#hasWork && this.#room === 0;
  }

  /** The batches whose items have no outcome yet. */
  get flights(): ReadonlySet<Flight> {
    return this.#flights;
  }

  starve(): void {
    this.#feed.fail(this.#engine.capacity.shortage(this.#settings.code.name, this.#settings.resources));
  }

  trySend(): boolean {
    const { slots, rate, subject } = this.#settings;
    if (slots.used >= slots.cap) return false;
    const room = this.#room;
    if (room === 0) return false;
    // Batches that wait for nested work hold no slot, and get no leeway: it would keep that work from being sent.
    const leewayMs = Math.min(slots.used, this.#sorties.size) * this.#policy.leewayMs;
    const { count: afforded, exceeded } = subject.affords(this.#policy.terms(1), leewayMs);
    const allowed = Math.min(afforded, rate?.available ?? afforded);
    if (allowed === 0) {
      if (!this.#hasWork) return false;
      if (exceeded === undefined || this.#sorties.size > 0)
        this.#recheckIn(afforded === 0 ? BUDGET_WATCH_MS : rate?.refillMs);
      else if (this.#feed.exhaust === undefined) this.#feed.fail(exceeded);
      else this.#feed.exhaust(exceeded);
      return false;
    }
    const batch = this.#nextBatch(Math.min(this.batchSize, allowed));
    const flight = batch === undefined ? this.#straggler(allowed) : new Flight(batch, this.#engine.clock.now());
    if (flight !== undefined) this.#send(flight, Math.min(room, flight.kept, this.#settings.itemConcurrency));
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
    this.#cancelRecheck?.();
    for (const sortie of this.#sorties) sortie.cancel();
    await Promise.all([...this.#sorties].map(({ ended }) => ended));
    const captured = this.#captured;
    this.#captured = undefined;
    await captured?.stored?.then(captured.release, () => {});
    await this.#engine.sweeper.flush();
  }

  get #hasWork(): boolean {
    return this.#queue.count > 0 || this.#feed.hasWork;
  }

  get #room(): number {
    return this.#engine.capacity.roomFor(this.#settings.resources, this.depth);
  }

  #nextBatch(count: number): Batch | undefined {
    const feed = this.#feed;
    for (let again = this.#queue.next; again !== undefined; again = this.#queue.next) {
      if (!feed.hasRoomFor(firstIndex(again.items))) return undefined;
      const { items, history } = this.#queue.take(count);
      if (feed.isWanted === undefined) return { items, history };
      const wanted = [...items.args.keys()].filter((position) => feed.isWanted?.(items.args[position]));
      if (wanted.length > 0) return { items: pickItems(items, wanted), history };
    }
    const items = feed.take(count, this.#settings.batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES);
    return items && { items, history: NO_HISTORY };
  }

  /** A batch to send a second copy of, on a slot that nothing else has a use for. */
  #straggler(allowed: number): Flight | undefined {
    const { clock, backend } = this.#engine;
    const allowance = this.#stragglers?.allowance(this.#flights.size, backend.pace.batchMs[0]);
    if (allowance === undefined) return undefined;
    let soonestMs = Number.POSITIVE_INFINITY;
    for (const flight of this.#flights) {
      if (flight.isRace || flight.kept > allowed) continue;
      soonestMs = Math.min(soonestMs, flight.sentAt + allowance(flight.kept) - clock.now());
      flight.isRace = soonestMs <= 0;
      if (flight.isRace) return flight;
    }
    this.#recheckIn(Number.isFinite(soonestMs) ? soonestMs : this.#settings.rate?.refillMs);
    return undefined;
  }

  #recheckIn(ms: number | undefined): void {
    const { clock, dispatcher } = this.#engine;
    this.#cancelRecheck?.();
    if (ms !== undefined) this.#cancelRecheck = clock.after(ms, () => dispatcher.wake());
  }

  /** `overlap` is how many of its items may run at once. */
  #send(flight: Flight, overlap: number): void {
    const engine = this.#engine;
    const settings = this.#settings;
    if (this.#captured === undefined || this.#captured.isGone?.()) this.#captured = engine.captured.use(settings.code);
    const { stored, place } = this.#captured;
    this.#prepared ??= Promise.all([engine.code.ensure(settings.code), settings.prepare?.()]).then(() => {});
    const nextAddress = (): AttemptAddress => ({ run: settings.address, number: this.#attempts++ });
    const parts: SortieParts = {
      engine,
      settings,
      feed: this.#feed,
      collector: this.#collector,
      counts: this.#counts,
      terms: this.#policy.terms(flight.kept),
      prepared: stored === undefined ? this.#prepared : Promise.all([this.#prepared, stored]).then(() => {}),
      nextAddress,
      isStopped: () => this.#stopped,
      onLanded: (completion) => {
        this.#flights.delete(flight);
        if (completion === undefined) return;
        const unrecorded = settings.address.generation === undefined ? flight.settled.size : 0;
        const ran = { ...completion, outcomes: completion.outcomes + unrecorded };
        this.#policy.measure(ran, flight.isRace ? flight.kept : flight.items.args.length);
        if (!flight.isRace) this.#stragglers?.add(ran, engine.clock.now() - flight.sentAt);
      },
    };
    const event = { ...this.#policy.event(nextAddress(), flight, overlap), capturedPlace: place };
    const sortie = new Sortie(flight, event, parts);
    this.#flights.add(flight);
    this.#sorties.add(sortie);
    void sortie.ended.then(() => this.#sorties.delete(sortie));
  }
}
