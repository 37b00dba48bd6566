// Turns counts of requests and units into dollars.

import type { Cost, Prices } from '../options/stats.js';
import { CHARGES, type Usage } from '../protocol/usage.js';

export function costOf(usage: Usage, prices: Prices | undefined): Cost {
  const lines = CHARGES.map((charge, at) => {
    // Shares and differences leave noise in the last digits.
    const [requests = 0, units = 0] = usage.slice(2 * at, 2 * at + 2).map((count) => Number(count.toFixed(6)));
    return [charge, { requests, units, usd: charge === 'free' ? 0 : units * (prices?.[charge] ?? 0) }];
  });
  return Object.fromEntries(lines);
}

export function totalUsd(cost: Cost): number {
  return Object.values(cost).reduce((sum, { usd }) => sum + usd, 0);
}

export function usdOf(usage: Usage, prices: Prices | undefined): number {
  if (prices === undefined) return 0;
  return CHARGES.reduce(
    (sum, charge, at) => (charge === 'free' ? sum : sum + (usage[2 * at + 1] ?? 0) * (prices[charge] ?? 0)),
    0,
  );
}
