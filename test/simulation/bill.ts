import { listPrices } from '../../src/options/stats.js';
import { addUsage, computeUsage, noUsage, type Usage, usageOf } from '../../src/protocol/usage.js';
import { usdOf } from '../../src/report/prices.js';
import type { Time } from './time.js';

export const MEMORY_MB = 1769;

/** When something began, and how long it lasted. */
export type Period = [fromMs: number, lastsMs: number];

/** After an absence, a driver's retries and then its workers' may each be in their longest pause. */
const RECOVERY_MS = 6000;

/** What AWS would really charge, but for what is spent while the driver has no way to stop it. */
export class Bill {
  readonly #time: Time;
  readonly #absences: Period[];
  readonly #usage = noUsage();

  constructor(time: Time, absences: Period[]) {
    this.#time = time;
    this.#absences = absences.map(([fromMs, lastsMs]) => [fromMs, lastsMs + RECOVERY_MS]);
  }

  addRequest(usage: Usage): void {
    const { now } = this.#time;
    if (!this.#absences.some(([fromMs, lastsMs]) => now >= fromMs && now < fromMs + lastsMs))
      addUsage(this.#usage, usage);
  }

  /** Adds an invocation that ends now. No driver can stop it while it is frozen. */
  addInvocation(startMs: number, freezes: Period[]): void {
    const { now } = this.#time;
    let ms = now - startMs;
    for (const [fromMs, lastsMs] of [...this.#absences, ...freezes])
      ms -= Math.max(0, Math.min(now, fromMs + lastsMs) - Math.max(startMs, fromMs));
    addUsage(this.#usage, computeUsage(MEMORY_MB, Math.max(0, ms)));
  }

  /** No driver hears of an event that arrives twice or too late, so its refused claim and its 30 ms are left out. */
  excuseRefusedClaim(): void {
    addUsage(this.#usage, addUsage(computeUsage(MEMORY_MB, 30), usageOf('tableWrites', 1)), -1);
  }

  get usd(): number {
    return usdOf(this.#usage, listPrices('x64'));
  }
}
