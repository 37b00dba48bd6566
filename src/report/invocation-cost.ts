// Follows what one invocation costs and when it ran, from its usage reports.

import type { BudgetExceededError } from '../common/errors.js';
import { addUsage, computeUsage, noUsage, type Usage, type UsageReport, usageOf } from '../protocol/usage.js';
import { type Account, BUDGET_WATCH_MS, type BudgetHold, type CostContext } from './account.js';
import { usdOf } from './prices.js';
import type { Span } from './spans.js';

/** A worker learns of a cancellation at its next heartbeat, and then needs this long to record what it has finished. */
const RECORDING_MS = 1000;

/** A generous count of the requests that a batch may still make, its driver's polls included. */
const LAST_REQUESTS = [
  usageOf('invocations', 1),
  usageOf('tableWrites', 8),
  usageOf('tableReads', 40),
  usageOf('bucketWrites', 3),
  usageOf('bucketReads', 4),
].reduce((sum, more) => addUsage(sum, more));

/** How fast an invocation spends is measured over at least this long. */
const SPENDING_WINDOW_MS = 1000;

export interface CostFactors {
  memoryMb: number;
  heartbeatMs: number;
  items: number;
  expectedMs: number;
  /** How long it may run with no driver there to stop it. */
  unwatchedMs?: number;
  /** Given if an earlier driver has sent it. */
  sentDate?: number;
  /** Whether the invocation may spend far more than its own time costs, as an actor does on commits and tasks. */
  isOpenEnded?: boolean;
}

/** What an invocation will cost at the most, if it takes no longer than expected and is then stopped. */
export function reserveUsd({ prices }: CostContext, factors: CostFactors): number {
  return usdOf(
    addUsage(computeUsage(factors.memoryMb, factors.expectedMs + stoppingMs(factors)), LAST_REQUESTS),
    prices,
  );
}

function stoppingMs({ heartbeatMs, unwatchedMs = 0 }: CostFactors): number {
  return unwatchedMs + BUDGET_WATCH_MS + heartbeatMs + RECORDING_MS;
}

export class InvocationCost implements BudgetHold {
  readonly items: number;
  readonly charged = noUsage();
  readonly stop: (error: BudgetExceededError) => void;
  readonly #costContext: CostContext;
  readonly #account: Account;
  readonly #factors: CostFactors;
  readonly #sentDate: number;
  readonly #release: () => void;
  readonly #usdPerMs: number;
  readonly #stoppingUsd: number;
  #usageReport: UsageReport | undefined;
  /** When the invocation was sent or last reported, by the driver's monotonic clock and by its date. */
  #heard: { at: number; date: number };
  #unbilledMs = 0;
  /** The time and cost at the end of the last window, and the rate of spending beyond the worker's own time. */
  #spending: { ms: number; usd: number; extraUsdPerMs: number } | undefined;

  constructor(costContext: CostContext, account: Account, factors: CostFactors, stop: InvocationCost['stop']) {
    this.items = factors.items;
    this.stop = stop;
    this.#costContext = costContext;
    this.#account = account;
    this.#factors = factors;
    this.#sentDate = factors.sentDate ?? costContext.clock.date();
    this.#heard = { at: costContext.clock.now(), date: costContext.clock.date() };
    this.#usdPerMs = usdOf(computeUsage(factors.memoryMb, 1e6), costContext.prices) / 1e6;
    this.#stoppingUsd = reserveUsd(costContext, { ...factors, expectedMs: 0 });
    this.#release = account.commit(this);
  }

  outlook(): ReturnType<BudgetHold['outlook']> {
    const quietMs = this.#costContext.clock.now() - this.#heard.at;
    // A report of an actor's tasks takes two heartbeats to arrive, and the order to stop them takes two more.
    const extraUsd = (this.#spending?.extraUsdPerMs ?? 0) * (quietMs + 2 * stoppingMs(this.#factors));
    const stoppedUsd = this.#stoppingUsd + quietMs * this.#usdPerMs + extraUsd;
    const leftMs = Math.max(0, this.#factors.expectedMs - (this.#usageReport?.ms ?? 0) - quietMs);
    return { stoppedUsd, finishedUsd: stoppedUsd + leftMs * this.#usdPerMs };
  }

  /**
   * Charges what is new in a usage report. With `isOthers`, the usage so far belongs to another run and is not charged.
   */
  update(usageReport: UsageReport | undefined, isOthers = false): void {
    if (usageReport === undefined || usageReport === this.#usageReport) return;
    const { clock } = this.#costContext;
    if (usageReport.ms !== this.#usageReport?.ms) this.#heard = { at: clock.now(), date: clock.date() };
    if (usageReport.usage !== undefined && !isOthers)
      this.#charge(addUsage([...usageReport.usage], this.#usageReport?.usage ?? [], -1));
    this.#usageReport = usageReport;
    if (this.#factors.isOpenEnded && this.#costContext.prices !== undefined) this.#measureSpending(usageReport.ms);
  }

  /** An invocation that is lost is assumed to have run until its next heartbeat was due. */
  end(isLost: boolean): void {
    const { memoryMb, heartbeatMs } = this.#factors;
    this.#release();
    if (!isLost) return;
    this.#unbilledMs = Math.min(heartbeatMs, this.#costContext.clock.now() - this.#heard.at);
    if (this.#costContext.prices !== undefined) this.#charge(computeUsage(memoryMb, this.#unbilledMs));
  }

  /**
   * Gives the invocation's times on the driver's clock. The worker's clock is trusted only as far as it fits what the
   * driver saw.
   */
  timing(): Pick<Span, 'worker' | 'sent' | 'start' | 'ms' | 'coldMs' | 'usd'> {
    const sent = this.#sentDate;
    const usd = usdOf(this.charged, this.#costContext.prices);
    if (this.#usageReport === undefined) return { sent, start: this.#costContext.clock.date(), ms: 0, usd };
    const { worker, date, ms, coldMs = 0 } = this.#usageReport;
    const start = Math.max(sent, Math.min(date, this.#heard.date - ms));
    // A worker may have been starting already as this was sent.
    const earlierMs = Math.max(0, ms - (this.#heard.date - start));
    const ranMs = Math.round(Math.max(0, ms - earlierMs) + this.#unbilledMs);
    return { worker, sent, start, ms: ranMs, coldMs: coldMs > earlierMs ? coldMs - earlierMs : undefined, usd };
  }

  #measureSpending(ms: number): void {
    const before = this.#spending;
    const usd = usdOf(this.charged, this.#costContext.prices);
    if (before !== undefined && ms - before.ms < SPENDING_WINDOW_MS) return;
    const usdPerMs = before === undefined ? 0 : (usd - before.usd) / (ms - before.ms);
    this.#spending = { ms, usd, extraUsdPerMs: Math.max(0, usdPerMs - this.#usdPerMs) };
  }

  #charge(usage: Usage): void {
    addUsage(this.charged, usage);
    this.#account.charge(usage);
  }
}
