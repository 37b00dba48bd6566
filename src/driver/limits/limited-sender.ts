// An execution's side of its limits: it chooses the next batch, hears of refusals, and says what the items wait for.

import { quote } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import type { ResolvedOptions } from '../../options/map-options.js';
import type { GrantHead } from '../../protocol/grants.js';
import { type HeedsStatus, LONGEST_PAUSE_MS } from '../../protocol/refusals.js';
import { showDuration } from '../../report/figures.js';
import type { WaitCause } from '../../report/waits.js';
import type { ResendQueue } from '../batch.js';
import { type Batch, InFlightBatch, NO_HISTORY } from '../batch.js';
import { AUTO_BATCH_BYTES, MAX_BATCH_BYTES } from '../batch-size.js';
import type { Slots } from '../capacity.js';
import type { Engine } from '../engine.js';
import type { ItemList, Outcomes } from '../items.js';
import { MOST_REFUSALS } from './backoff.js';
import { BatchPlan, isSplitNeedlessly, type PlanFacts } from './batch-plan.js';
import type { Bucket } from './bucket.js';
import { Holding } from './holding.js';
import type { Limiter } from './limiter.js';
import { type Filters, WaitingItems } from './waiting-items.js';

/** The executor lists each item that it has started, so a batch has at most so many. */
const MOST_ITEMS = 8192;

/** So many items are taken from the source at a time, and at least so many are kept waiting if it has them. */
const TAKEN_AT_ONCE = 1024;

/** From so many refusals on, an item lets the others go first every other time. It may be the only one that is refused. */
const YIELDING = { from: 4, delayMs: 100 };

/** A task may wait for another of its batch that has not started, so a batch of tasks gives those up sooner. */
const TASKS_OPEN_MS = 3000;

/** Among more batches than this, one soon ends by itself. None is ended early before it has had this long. */
const FEW_BATCHES = 32;
const LEAST_BATCH_MS = 500;

/** Batches are ended early to be merged only once each has had this long. */
const MERGE_AFTER_MS = 2000;

/** A pause of all items that is longer than a quota's usual minute would look like a hang. */
const LONG_PAUSE_MS = 65_000;

/** What it needs of its execution. */
interface Execution {
  readonly engine: Engine;
  readonly source: Filters & { take(count: number, maxBytes: number): ItemList | undefined };
  readonly settings: {
    options: ResolvedOptions;
    limiter: Limiter;
    slots: Slots;
    calling: string;
    heedsStatus: HeedsStatus;
    isBatched?: boolean;
    observer?: { onPause(until: number): void };
  };
  readonly resendQueue: ResendQueue;
  readonly inFlight: ReadonlySet<InFlightBatch>;
  readonly batchSize: number;
  resend(batch: Batch, delayMs: number): void;
}

export class LimitedSender {
  readonly #execution: Execution;
  readonly #limiter: Limiter;
  readonly #waiting: WaitingItems;
  readonly #giveUp: (batch: Batch, error: Error) => void;
  /** The batches that could have taken more keys. */
  readonly #roomy = new WeakSet<InFlightBatch>();
  readonly #startedAt: number;
  #itemMs: number | undefined;
  #mergeAt = Number.NEGATIVE_INFINITY;
  #hasToldOfPause = false;

  /** `giveUp` fails items without running them again. */
  constructor(execution: Execution, giveUp: (batch: Batch, error: Error) => void) {
    this.#execution = execution;
    this.#limiter = execution.settings.limiter;
    this.#waiting = new WaitingItems(this.#limiter);
    this.#giveUp = giveUp;
    this.#startedAt = execution.engine.clock.now();
  }

  /** How many items wait for the limits. */
  get count(): number {
    return this.#waiting.count;
  }

  /** How long until a batch could be sent, if only time holds the items back. */
  get waitMs(): number | undefined {
    const now = this.#execution.engine.clock.now();
    const heldUntil = Math.max(this.#limiter.heldUntil, this.#mergeAt);
    const until = heldUntil > now ? heldUntil : this.count > 0 ? this.#waiting.wait?.until : undefined;
    return until === undefined || until === Number.POSITIVE_INFINITY ? undefined : Math.max(0, until - now);
  }

  /** Whether the items wait for others to end, which have all that a limit allows at once. */
  get isBlocked(): boolean {
    return this.count > 0 && this.#waiting.wait?.until === Number.POSITIVE_INFINITY;
  }

  /** What the items wait for. */
  get cause(): WaitCause | undefined {
    if (!this.#limiter.isActive) return undefined;
    const now = this.#execution.engine.clock.now();
    if (this.#limiter.heldUntil > now)
      return { text: "the last coordinator's use of the limits to pass", until: this.#limiter.heldUntil };
    const bucket = this.count > 0 ? this.#waiting.wait?.bucket : undefined;
    if (bucket === undefined) return undefined;
    const { rule, key, backoff } = bucket;
    const whose = rule.isKeyed ? quote(key.slice(0, 60)) : undefined;
    if (backoff && backoff.pausedUntil > now)
      return { text: `${whose ?? 'the service'}, which has asked for a pause`, until: backoff.pausedUntil };
    if (backoff?.perSecond(now) !== undefined) return { text: `${whose ?? 'the service'} to recover` };
    const amounts = [
      rule.perSecond && `${rule.perSecond} a second`,
      rule.perMinute && `${rule.perMinute} a minute`,
      rule.concurrency && `${rule.concurrency} at once`,
    ];
    return { text: `the limit of ${amounts.filter(Boolean).join(' and ')}${whose ? ` for ${whose}` : ''}` };
  }

  /** The next batch that the limits allow, of at most `allowed` items, for a worker that runs `lanes` of them at once. */
  next(allowed: number, lanes: number): InFlightBatch | undefined {
    const { engine, source, settings, resendQueue } = this.#execution;
    const now = engine.clock.now();
    if (this.#limiter.heldUntil > now) return undefined;
    while (resendQueue.next !== undefined) this.#add(resendQueue.take(Number.POSITIVE_INFINITY));
    const { batchSize } = settings.options;
    const mostCount = Math.min(allowed, MOST_ITEMS, batchSize === 'auto' ? MOST_ITEMS : batchSize);
    const mostBytes = batchSize === 'auto' ? AUTO_BATCH_BYTES : MAX_BATCH_BYTES;
    const mostOpenMs = settings.calling === 'task' ? TASKS_OPEN_MS : undefined;
    const facts = {
      now,
      ageMs: now - this.#startedAt,
      lanes,
      workers: settings.slots.cap,
      itemMs: this.#itemMs,
      usualCount: this.#execution.batchSize,
      mostBytes,
      mostOpenMs,
      startsTogether: settings.isBatched,
    };
    // Keys that are free may come much later in the input than those that are held back.
    const wanted = this.#limiter.isKeyed
      ? MOST_ITEMS
      : Math.max(TAKEN_AT_ONCE, Math.min(MOST_ITEMS, 4 * facts.usualCount));
    while (this.count < wanted && this.#takeFromSource());
    if (this.#endToMerge({ ...facts, mostCount })) return undefined;
    do {
      if (this.#giveUpOnHopeless(now)) return undefined;
      const newPlan = ({ mostItems = mostCount }: Batch['history']): BatchPlan =>
        new BatchPlan({ ...facts, mostCount: Math.min(mostItems, mostCount) });
      const next = this.#waiting.take(newPlan, source, now);
      if (next === undefined) continue;
      const batch = new InFlightBatch(next, now);
      batch.holding = new Holding(
        this.#limiter,
        engine.clock,
        next.items,
        next.plan.portions(),
        next.plan.openMs,
        lanes,
      );
      if (next.plan.hasRoom && this.#limiter.isKeyed) this.#roomy.add(batch);
      return batch;
    } while (this.#waiting.wait?.bucket.rule.isKeyed && this.#takeAllFromSource());
    return undefined;
  }

  /**
   * With every worker taken, a key whose pause has ended would wait for a whole batch. So a batch with room is ended early,
   * and the next one has the keys of both. Gives how long to wait before asking again.
   */
  makeRoom(): number | undefined {
    const { engine, inFlight, source } = this.#execution;
    if (!this.#limiter.isKeyed || this.count === 0 || inFlight.size > FEW_BATCHES) return undefined;
    const [now, batches] = [engine.clock.now(), [...inFlight]];
    const roomy = batches.filter((batch) => this.#roomy.has(batch) && batch.holding?.isOpen);
    const [smallest] = roomy.sort((a, b) => a.keptCount - b.keptCount);
    if (smallest === undefined) return undefined;
    const youngMs = smallest.sentAt + LEAST_BATCH_MS - now;
    if (youngMs > 0) return youngMs;
    if (!this.#waiting.hasReady(source, now, true)) return this.waitMs;
    smallest.pause();
    return undefined;
  }

  /** Counts a batch that an earlier driver has sent as using all that it could. */
  adopt(batch: InFlightBatch): void {
    if (this.#limiter.isActive)
      batch.holding = new Holding(this.#limiter, this.#execution.engine.clock, batch.items, undefined, 0);
  }

  /** Learns from a batch that has completed. */
  measure({ holding }: InFlightBatch, itemsMs: number | undefined): void {
    const itemMs = itemsMs === undefined ? undefined : holding?.measure(itemsMs);
    if (itemMs !== undefined) this.#itemMs = ((this.#itemMs ?? itemMs) + itemMs) / 2;
  }

  refuse(batch: InFlightBatch, head: Extract<GrantHead, { kind: 'refused' }>): void {
    const { engine, inFlight } = this.#execution;
    const limiter = this.#limiter;
    const buckets = limiter.bucketsOf(batch.items.demands?.[head.item]).filter(({ isScope }) => isScope);
    limiter.isActive = true;
    limiter.hasRefusals = true;
    // Batches that were sent before there was any need have no grant.
    const ungranted = [...inFlight].filter(({ holding }) => holding === undefined);
    for (const other of ungranted) other.pause();
    for (const bucket of buckets) {
      const senders = Math.max(1, bucket.users + ungranted.length);
      const share = (batch.holding?.shareOf(bucket) ?? 1) * head.perSecond;
      bucket.refuse(head, batch.sentAt, senders * share, engine.clock.now());
      if (bucket.backoff?.isHopeless) limiter.hopeless.add(bucket);
      else this.#tellOfPause(bucket);
    }
    limiter.keepFor(buckets);
    limiter.changed();
  }

  /** Queues items that a service has refused. */
  defer({ items, history }: Batch): void {
    const refusals = (history.refusals ?? 0) + 1;
    const backoff = this.#limiter.bucketsOf(items.demands?.[0]).find(({ isScope }) => isScope)?.backoff;
    const pausedMs = Math.max(0, (backoff?.pausedUntil ?? 0) - this.#execution.engine.clock.now());
    const yields = refusals >= YIELDING.from && refusals % 2 === 0 && pausedMs <= LONGEST_PAUSE_MS;
    this.#execution.resend({ items, history: { ...history, refusals } }, yields ? pausedMs + YIELDING.delayMs : 0);
  }

  /** An item that is not refused shows that its service has relented. */
  noteOutcomes({ items, failed }: Outcomes): void {
    if (!this.#limiter.hasRefusals || failed === items.args.length) return;
    for (const demand of items.demands ?? [undefined])
      for (const bucket of this.#limiter.bucketsOf(demand)) if (bucket.backoff) bucket.backoff.rounds = 0;
  }

  close(): void {
    this.#waiting.clear();
  }

  /**
   * Batches keep their parts of a rate that all keys share, so a key in a batch with a small part falls ever further behind.
   * Where one worker is enough, the batches are ended instead, and the next has all their keys. Returns whether it waits for that.
   */
  #endToMerge(facts: PlanFacts): boolean {
    const { inFlight, source } = this.#execution;
    this.#mergeAt = Number.NEGATIVE_INFINITY;
    if (!this.#limiter.isKeyed || inFlight.size > FEW_BATCHES) return false;
    const open = [...inFlight].filter(({ holding }) => holding?.isOpen);
    if (open.length === 0) return false;
    const isSplit = this.#limiter.unkeyedBuckets.some(
      (bucket) => bucket.holders.size === open.length && isSplitNeedlessly(bucket, facts),
    );
    if (!isSplit || !this.#waiting.hasReady(source, facts.now)) return false;
    this.#mergeAt = Math.max(...open.map(({ sentAt }) => sentAt)) + MERGE_AFTER_MS;
    if (facts.now >= this.#mergeAt) for (const batch of open) batch.pause();
    return true;
  }

  #tellOfPause({ backoff }: Bucket): void {
    const { engine, settings } = this.#execution;
    const until = backoff?.pausedUntil ?? 0;
    settings.observer?.onPause(until);
    const pauseMs = until - engine.clock.now();
    if (this.#limiter.isKeyed || pauseMs < LONG_PAUSE_MS || this.#hasToldOfPause) return;
    this.#hasToldOfPause = true;
    warnOfTrouble(
      `A service has asked for a pause of ${showDuration(pauseMs)}, and all the items of this call wait for it. If they ` +
        'go to several services, give `limits` a `key`, such as the host.',
      'FANRAY_LONG_PAUSE',
    );
  }

  #add(batch: Batch): void {
    if ((batch.history.refusals ?? 0) < MOST_REFUSALS) this.#waiting.add(batch);
    else
      this.#giveUp(
        batch,
        neverRelents(
          this.#limiter.bucketsOf(batch.items.demands?.[0]).find(({ isScope }) => isScope),
          'it',
        ),
      );
  }

  /** Says whether it has failed any items. The dispatcher is woken once they have been delivered. */
  #giveUpOnHopeless(now: number): boolean {
    const { hopeless } = this.#limiter;
    const before = this.count;
    for (const bucket of hopeless) {
      if (bucket.backoff?.isGivenUp && now >= bucket.backoff.pausedUntil) bucket.backoff = undefined;
      const { backoff, users, waiting } = bucket;
      if (!backoff?.isHopeless) hopeless.delete(bucket);
      // An item that is still running may yet succeed.
      if (!backoff?.isHopeless || users > 0) continue;
      // Without `limits`, nothing says that the items which have not been tried go to the same service.
      const sparesOthers = this.#execution.settings.heedsStatus === 'for short pauses' && !backoff.isTooLong;
      const error = waiting.count > 0 && neverRelents(bucket, 'all that it was sent');
      if (sparesOthers) bucket.backoff = undefined;
      else backoff.giveUp(now);
      if (!error) continue;
      const batches = this.#waiting.remove(
        ({ buckets, history }) => buckets.includes(bucket) && !(sparesOthers && history.refusals === undefined),
      );
      for (const batch of batches) this.#giveUp(batch, error);
    }
    return this.count < before;
  }

  #takeFromSource(): boolean {
    const items = this.#execution.source.take(TAKEN_AT_ONCE, AUTO_BATCH_BYTES);
    if (items !== undefined) this.#waiting.add({ items, history: NO_HISTORY });
    return items !== undefined;
  }

  #takeAllFromSource(): boolean {
    const before = this.count;
    while (this.#takeFromSource());
    return this.count > before;
  }
}

function neverRelents(bucket: Bucket | undefined, what: string): Error {
  const { afterMs = 0, text = 'unknown', status } = bucket?.backoff?.last ?? {};
  const service = bucket?.rule.isKeyed ? `the service ${quote(bucket.key.slice(0, 200))}` : 'the service';
  const how =
    afterMs > LONGEST_PAUSE_MS
      ? `has asked for a pause of ${showDuration(afterMs)}, and fanray waits at most ${showDuration(LONGEST_PAUSE_MS)}`
      : `has refused ${what} ${MOST_REFUSALS} times in a row`;
  const error = new Error(
    `Gave up, as ${service} ${how} (${text}). Check the quota, or lower \`limits\`. With a checkpoint, a later run computes only the rest.`,
  );
  return status === undefined ? error : Object.assign(error, { status });
}
