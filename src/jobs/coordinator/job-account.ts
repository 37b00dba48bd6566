// Keeps a job's totals across its coordinators: the counts, the time and what has been used.

import type { Clock } from '../../common/clock.js';
import type { Attempt } from '../../driver/attempt.js';
import { addUsage, computeUsage, noUsage, type Usage, usageOf } from '../../protocol/usage.js';
import type { Account } from '../../report/account.js';
import { JOB_HEARTBEAT_MS, type JobLease, type Totals } from '../store/lease.js';
import type { CoordinatorContext } from './host.js';
import type { JobLeaseHolder } from './lease-holder.js';

/** What a standby requests in each heartbeat's time. */
const STANDBY_REQUESTS = addUsage(usageOf('tableWrites', 1), usageOf('tableReads', 1, 2));

/** The time that a new standby is taken to spend on starting, and beside the coordinator that it replaces. */
const STARTING_MS = 2000;

export class JobAccount {
  readonly counts: Omit<Totals, 'elapsedMs' | 'usage'>;
  /** Both are given once the job's execution exists. Until then, what is used is only added up. */
  #work: { account: Account; attempts: ReadonlySet<Attempt> } | undefined;
  readonly #context: CoordinatorContext;
  readonly #clock: Clock;
  readonly #memoryMb: number;
  #usage: Usage;
  /** When the job's clock was at zero, by this coordinator's. */
  #zero: number;
  /** What this invocation had used, and when, as it was last charged. */
  #charged: { usage: Usage | undefined; at: number; standbys: number };

  constructor(context: CoordinatorContext, { lease, silentMs }: JobLeaseHolder) {
    const { elapsedMs, usage, ...counts } = lease.totals;
    const { clock, backend, meter } = context.host;
    this.counts = counts;
    this.#context = context;
    this.#clock = clock;
    this.#memoryMb = backend.memorySizesMb[0] as number;
    this.#usage = addUsage(noUsage(), usage);
    this.#zero = clock.now() - elapsedMs - silentMs;
    // The last holder has paid for this invocation as its standby, up to its own last heartbeat.
    this.#charged = { usage: meter?.report().usage, at: clock.now(), standbys: 0 };
    this.#charge(this.standbyUsage(silentMs + (elapsedMs === 0 ? STARTING_MS : JOB_HEARTBEAT_MS)));
  }

  get elapsedMs(): number {
    return Math.round(this.#clock.now() - this.#zero);
  }

  /** What a coordinator that only stands by uses in so much time. */
  standbyUsage(ms: number): Usage {
    return addUsage(computeUsage(this.#memoryMb, ms), STANDBY_REQUESTS, ms / JOB_HEARTBEAT_MS);
  }

  /** Takes the totals of the journal's last row, which may be newer than the lease. */
  catchUp({ elapsedMs, usage, ...counts }: Totals): void {
    Object.assign(this.counts, counts);
    this.#zero = Math.min(this.#zero, this.#clock.now() - elapsedMs);
    this.#usage = this.#usage.map((amount, at) => Math.max(amount, usage[at] ?? 0));
  }

  attach(account: Account, attempts: ReadonlySet<Attempt>): void {
    account.charge(this.#usage);
    this.#usage = account.usage;
    this.#work = { account, attempts };
  }

  /** Charges what this coordinator and its standby have used since the last call. `standbys` counts those sent for. */
  chargeCoordinators(standbys: number): void {
    const before = this.#charged;
    const [usage, at] = [this.#context.host.meter?.report().usage, this.#clock.now()];
    this.#charged = { usage, at, standbys };
    this.#charge(addUsage(noUsage(), addUsage([...(usage ?? [])], before.usage ?? [], -1)));
    this.#charge(this.standbyUsage(at - before.at + (standbys - before.standbys) * STARTING_MS));
  }

  read(): { totals: Totals; open: NonNullable<JobLease['open']> } {
    const open = { items: 0, usage: noUsage() };
    for (const { openUsage } of this.#work?.attempts ?? []) addUsage(open.usage, openUsage);
    for (const { items } of this.#work?.account.holds ?? []) open.items += items;
    const usage = rounded(addUsage([...this.#usage], open.usage, -1));
    return {
      totals: { ...this.counts, elapsedMs: this.elapsedMs, usage },
      open: { ...open, usage: rounded(open.usage) },
    };
  }

  #charge(usage: Usage): void {
    if (this.#context.host.backend.isOnThisMachine) return;
    if (this.#work === undefined) addUsage(this.#usage, usage);
    else this.#work.account.charge(usage);
  }
}

function rounded(usage: Usage): Usage {
  return usage.map((amount) => Math.round(amount * 1000) / 1000);
}
