import type { AttemptAddress } from '../protocol/addresses.js';
import { BUDGET_WATCH_MS } from '../report/account.js';
import { AttemptSupervisor, type SupervisorParts } from './attempt-supervisor.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from './batch-size.js';
import type { CapturedUse } from './captured-store.js';
import type { Dispatchable } from './dispatcher.js';
import type { Engine } from './engine.js';
import { InFlightBatch } from './in-flight-batch.js';
import { firstIndex, type ItemList, pickItems } from './items.js';
import { type Batch, NO_HISTORY, ResendQueue } from './resend-queue.js';
import { ResultCollector } from './result-collector.js';
import { RunPolicy } from './run-policy.js';
import type { RunCounts, RunSettings, WorkSource } from './run-settings.js';
import { StragglerWatch } from './speculation.js';

/** Sends one function's items in batches, until each has a final outcome or the run is stopped. */
export class BatchScheduler implements Dispatchable {
  readonly depth: number;
  readonly #engine: Engine;
  readonly #settings: RunSettings;
  readonly #workSource: WorkSource;
  readonly #counts: RunCounts;
  readonly #queue: ResendQueue;
  readonly #policy: RunPolicy;
  readonly #collector: ResultCollector;
  readonly #stragglers: StragglerWatch | undefined;
  readonly #inFlightBatches = new Set<InFlightBatch>();
  readonly #supervisors = new Set<AttemptSupervisor>();
  #prepared: Promise<void> | undefined;
  #captured: CapturedUse | undefined;
  #cancelRecheck: (() => void) | undefined;
  #attempts = 0;
  #stopped = false;

  constructor(engine: Engine, settings: RunSettings, workSource: WorkSource, counts: RunCounts) {
    const { clock, dispatcher } = engine;
    this.depth = settings.depth;
    this.#engine = engine;
    this.#settings = settings;
    this.#workSource = workSource;
    this.#counts = counts;
    this.#queue = new ResendQueue(clock, () => dispatcher.wake());
    this.#policy = new RunPolicy(engine, settings, () => {
      const unread = workSource.remaining();
      return unread === undefined ? undefined : unread + this.#queue.count;
    });
    this.#collector = new ResultCollector(engine, settings, workSource, this.#queue, counts, () =>
      Promise.all([engine.code.repair(settings.code), this.#captured?.repair?.()]),
    );
    this.#stragglers = settings.speculate ? new StragglerWatch() : undefined;
    dispatcher.add(this);
  }

  /** The size of the results that are on their way to the work source. */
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
  get inFlightBatches(): ReadonlySet<InFlightBatch> {
    return this.#inFlightBatches;
  }

  starve(): void {
    this.#workSource.fail(this.#engine.capacity.shortage(this.#settings.code.name, this.#settings.resources));
  }

  trySend(): boolean {
    const { slots, rate, reportScope } = this.#settings;
    if (slots.used >= slots.cap) return false;
    const room = this.#room;
    if (room === 0) return false;
    // Batches that wait for nested work hold no slot, and get no leeway: it would keep that work from being sent.
    const leewayMs = Math.min(slots.used, this.#supervisors.size) * this.#policy.leewayMs;
    const { count: afforded, exceeded } = reportScope.affords(this.#policy.costFactors(1), leewayMs);
    const allowed = Math.min(afforded, rate?.available ?? afforded);
    if (allowed === 0) {
      if (!this.#hasWork) return false;
      if (exceeded === undefined || this.#supervisors.size > 0)
        this.#recheckIn(afforded === 0 ? BUDGET_WATCH_MS : rate?.refillMs);
      else if (this.#workSource.exhaust === undefined) this.#workSource.fail(exceeded);
      else this.#workSource.exhaust(exceeded);
      return false;
    }
    const batch = this.#nextBatch(Math.min(this.batchSize, allowed));
    const inFlightBatch =
      batch === undefined ? this.#straggler(allowed) : new InFlightBatch(batch, this.#engine.clock.now());
    if (inFlightBatch !== undefined)
      this.#send(inFlightBatch, Math.min(room, inFlightBatch.kept, this.#settings.itemConcurrency));
    return inFlightBatch !== undefined;
  }

  /** Sends items that are not the work source's next. */
  resend(items: ItemList): void {
    this.#queue.push({ items, history: NO_HISTORY });
  }

  /** Sends no more and cancels what is in flight. Resolves once that has ended and its scratch is deleted. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#engine.dispatcher.remove(this);
    this.#queue.close();
    this.#cancelRecheck?.();
    for (const supervisor of this.#supervisors) supervisor.cancel();
    await Promise.all([...this.#supervisors].map(({ ended }) => ended));
    const captured = this.#captured;
    this.#captured = undefined;
    await captured?.stored?.then(captured.release, () => {});
    await this.#engine.sweeper.flush();
  }

  get #hasWork(): boolean {
    return this.#queue.count > 0 || this.#workSource.hasWork;
  }

  get #room(): number {
    return this.#engine.capacity.roomFor(this.#settings.resources, this.depth);
  }

  #nextBatch(count: number): Batch | undefined {
    const workSource = this.#workSource;
    for (let again = this.#queue.next; again !== undefined; again = this.#queue.next) {
      if (!workSource.hasRoomFor(firstIndex(again.items))) return undefined;
      const { items, history } = this.#queue.take(count);
      if (workSource.isWanted === undefined) return { items, history };
      const wanted = [...items.args.keys()].filter((position) => workSource.isWanted?.(items.args[position]));
      if (wanted.length > 0) return { items: pickItems(items, wanted), history };
    }
    const items = workSource.take(count, this.#settings.batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES);
    return items && { items, history: NO_HISTORY };
  }

  /** A batch to send a second copy of, on a slot that nothing else has a use for. */
  #straggler(allowed: number): InFlightBatch | undefined {
    const { clock, backend } = this.#engine;
    const allowance = this.#stragglers?.allowance(this.#inFlightBatches.size, backend.tuning.batchMs[0]);
    if (allowance === undefined) return undefined;
    let soonestMs = Number.POSITIVE_INFINITY;
    for (const inFlightBatch of this.#inFlightBatches) {
      if (inFlightBatch.isRace || inFlightBatch.kept > allowed) continue;
      soonestMs = Math.min(soonestMs, inFlightBatch.sentAt + allowance(inFlightBatch.kept) - clock.now());
      inFlightBatch.isRace = soonestMs <= 0;
      if (inFlightBatch.isRace) return inFlightBatch;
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
  #send(inFlightBatch: InFlightBatch, overlap: number): void {
    const engine = this.#engine;
    const settings = this.#settings;
    if (this.#captured === undefined || this.#captured.isGone?.()) this.#captured = engine.captured.use(settings.code);
    const { stored, place } = this.#captured;
    this.#prepared ??= Promise.all([engine.code.ensure(settings.code), settings.prepare?.()]).then(() => {});
    const nextAddress = (): AttemptAddress => ({ run: settings.address, number: this.#attempts++ });
    const parts: SupervisorParts = {
      engine,
      settings,
      workSource: this.#workSource,
      collector: this.#collector,
      counts: this.#counts,
      costFactors: this.#policy.costFactors(inFlightBatch.kept),
      prepared: stored === undefined ? this.#prepared : Promise.all([this.#prepared, stored]).then(() => {}),
      nextAddress,
      isStopped: () => this.#stopped,
      onCompleted: (completion) => {
        this.#inFlightBatches.delete(inFlightBatch);
        if (completion === undefined) return;
        const unrecorded = settings.address.generation === undefined ? inFlightBatch.settled.size : 0;
        const ran = { ...completion, outcomes: completion.outcomes + unrecorded };
        this.#policy.measure(ran, inFlightBatch.isRace ? inFlightBatch.kept : inFlightBatch.items.args.length);
        if (!inFlightBatch.isRace) this.#stragglers?.add(ran, engine.clock.now() - inFlightBatch.sentAt);
      },
    };
    const event = { ...this.#policy.event(nextAddress(), inFlightBatch, overlap), capturedPlace: place };
    const supervisor = new AttemptSupervisor(inFlightBatch, event, parts);
    this.#inFlightBatches.add(inFlightBatch);
    this.#supervisors.add(supervisor);
    void supervisor.ended.then(() => this.#supervisors.delete(supervisor));
  }
}
