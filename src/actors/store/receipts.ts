import type { Storage } from '../../backends/ports.js';
import { receiptKey, transitExpiry } from '../../protocol/actors.js';
import { readBody, writeBody } from '../../protocol/rows.js';
import type { Lease, Receipt } from './lease.js';
import type { ReplicaId } from './mailbox.js';
import type { Registry } from './registry.js';

/** Keeps the receipt of a lease's last commit, which the next is about to replace. It is safe for anyone to repeat. */
export async function archiveReceipt(
  { records, clock }: Registry,
  { actor, index }: ReplicaId,
  { commits, receipt }: Lease,
): Promise<void> {
  const fields = { state: 'receipt', owner: '-', body: writeBody({ receipt }), expiresAt: transitExpiry(clock.date()) };
  await records.put({ row: { ...receiptKey(actor, index, commits), ...fields } });
}

/** What the commits after the first `seen` have for one caller, in order. */
export async function takeReceipts(
  { records }: Storage,
  { actor, index }: ReplicaId,
  { commits, receipt = [] }: Lease,
  seen: number,
  caller: string,
): Promise<Receipt> {
  if (commits <= seen) return [];
  const keys = Array.from({ length: commits - seen - 1 }, (_, at) => receiptKey(actor, index, seen + 1 + at));
  const rows = new Map((keys.length === 0 ? [] : await records.get(keys)).map((row) => [row.sort, row]));
  const earlier = keys.flatMap(({ partition, sort }) => {
    const row = rows.get(sort);
    const isWhole = (body: { receipt?: Receipt }): boolean => Array.isArray(body.receipt);
    if (row === undefined) return [];
    const stored = readBody<{ receipt: Receipt }>(row, `The record ${partition}/${sort}`, isWhole).receipt;
    if (stored.every((part) => part.caller === caller)) records.forget?.([row]);
    return stored;
  });
  return [...earlier, ...receipt].filter((part) => part.caller === caller);
}
