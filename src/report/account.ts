// Adds up what work costs, and enforces `maxCostUsd`.

import type { Clock } from '../common/clock.js';
import { BudgetExceededError } from '../common/errors.js';
import type { Cost, Prices } from '../options/stats.js';
import { addUsage, noUsage, type Usage } from '../protocol/usage.js';
import { showUsd } from './figures.js';
import { costOf, usdOf } from './prices.js';

/** How often the work in flight is checked against a budget. */
export const BUDGET_WATCH_MS = 250;

/** What all the accounts of one run share. */
export interface CostContext {
  readonly clock: Clock;
  /** Absent where work is free. */
  readonly prices: Prices | undefined;
  /** Charges the driver's own requests that are on no account yet. */
  settle(): void;
}

/** Work in flight, which will cost more than it has been charged. */
export interface BudgetHold {
  /** How many items, tasks or calls it has. */
  readonly items: number;
  /**
   * Estimates the cost that is not charged yet, both if the work is stopped now and if it takes as long as expected.
   */
  outlook(): { stoppedUsd: number; finishedUsd: number };
  stop(error: BudgetExceededError): void;
}

export interface Budget {
  usd: number;
  /** The name of the work that has the budget, as the start of a sentence. */
  owner: string;
}

/** What some work has cost and may yet cost. All of that is on its parent's account too. */
export class Account {
  readonly usage = noUsage();
  readonly holds = new Set<BudgetHold>();
  /** The part of the budget that is set aside for something other than the holds. */
  reservedUsd = 0;
  onCharge: ((usage: Usage) => void) | undefined;
  readonly #costContext: CostContext;
  readonly #budget: Budget | undefined;
  /** This account and all its ancestors. */
  readonly #chain: readonly Account[];
  #cancelWatch: (() => void) | undefined;

  constructor(costContext: CostContext, parent: Account | undefined, budget: Budget | undefined) {
    this.#costContext = costContext;
    this.#budget = budget;
    this.#chain = parent === undefined ? [this] : [this, ...parent.#chain];
  }

  get cost(): Cost {
    this.#costContext.settle();
    return costOf(this.usage, this.#costContext.prices);
  }

  charge(usage: Usage, share = 1): void {
    for (const account of this.#chain) {
      addUsage(account.usage, usage, share);
      account.onCharge?.(usage);
    }
  }

  /** Adds a hold, and returns a function that removes it. */
  commit(hold: BudgetHold): () => void {
    for (const account of this.#chain) {
      account.holds.add(hold);
      account.#watch();
    }
    return () => {
      for (const account of this.#chain) account.holds.delete(hold);
    };
  }

  /** Finds the tightest budget in the chain, and what it will have left once the work in flight has finished. */
  spare(): { usd: number; account: Account } | undefined {
    let least: { usd: number; account: Account } | undefined;
    for (const account of this.#chain) {
      const usd = account.#leftUsd('finishedUsd');
      if (usd < (least?.usd ?? Number.POSITIVE_INFINITY)) least = { usd, account };
    }
    return least;
  }

  exceeded(): BudgetExceededError {
    const { usd, owner } = this.#budget as Budget;
    const spent = showUsd(usdOf(this.usage, this.#costContext.prices));
    return new BudgetExceededError(
      `${owner} was stopped at an estimated ${spent}, as more work could take it past its maxCostUsd of $${usd}. ` +
        'Raise that to go on. A job, or a map or a stream with a `checkpoint`, resumes from what it has stored.',
    );
  }

  #leftUsd(outcome: 'stoppedUsd' | 'finishedUsd'): number {
    const { prices } = this.#costContext;
    if (this.#budget === undefined || prices === undefined) return Number.POSITIVE_INFINITY;
    this.#costContext.settle();
    let left = this.#budget.usd - this.reservedUsd - usdOf(this.usage, prices);
    for (const hold of this.holds) left -= hold.outlook()[outcome];
    return left;
  }

  /** Items can take far longer than earlier ones, so work is stopped while the budget can still pay for stopping it. */
  #watch(): void {
    if (this.#budget === undefined || this.#costContext.prices === undefined || this.holds.size === 0) return;
    const look = (): void => {
      this.#cancelWatch = undefined;
      if (this.#leftUsd('stoppedUsd') < 0) {
        const error = this.exceeded();
        for (const hold of [...this.holds]) hold.stop(error);
      }
      this.#watch();
    };
    this.#cancelWatch ??= this.#costContext.clock.after(BUDGET_WATCH_MS, look, true);
  }
}
