import { TaskError, TaskTimeoutError, WorkerCrashedError } from '../../src/common/errors.js';
import type { Ledger } from './ledger.js';
import type { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import type { Item, Scenario } from './scenario.js';

/** Whether an item may end this way. */
export function isRightOutcome(item: Item, result: unknown, { options }: Scenario, ledger: Ledger): boolean {
  const { retries = 0, crashRetries = 2 } = options;
  if (!(result instanceof TaskError)) return result === `result ${item.id}` && /succeed|flaky/.test(item.does);
  const disturbances = ledger.disturbances(item.id);
  if (result instanceof WorkerCrashedError) {
    // A worker that a fault silenced cannot be told from one that its item killed.
    return result.attempts > crashRetries && (/crash|fatal/.test(item.does) || disturbances > crashRetries);
  }
  // The time of an executor that was frozen passes all the same.
  if (result instanceof TaskTimeoutError)
    return result.attempts > retries && (item.does === 'hang' || disturbances > 0);
  const isOwn = (result.cause as Error).message === `item ${item.id} threw`;
  return isOwn && result.attempts > retries && (item.does === 'throw' || (item.does === 'flaky' && retries === 0));
}

/** What must hold once everything has come to rest. */
export function checkAtRest(scenario: Scenario, ledger: Ledger, blobs: MemoryBlobs, records: MemoryRecords): void {
  const { faults, endings, items, options, outage, sleep, credentials, budgetUsd } = scenario;
  const rows = [...records.partitions.values()].flatMap((partition) => [...partition.values()]);
  if (options.checkpoint === undefined)
    ledger.check(
      rows.every(({ expiresAt }) => expiresAt),
      'a row was left that never expires',
    );

  const isHarmless = ({ does }: Item): boolean => /succeed|throw|flaky/.test(does);
  const isUndisturbed = faults.kill + faults.freeze === 0 && [outage, sleep, credentials].every((one) => !one);
  if (isUndisturbed && faults.straggle === 0 && endings.every(({ how }) => how === 'abort')) {
    const left = [...blobs.all.keys()].filter((key) => key.startsWith('scratch/'));
    ledger.check(left.length === 0, `scratch blobs were left: ${left}`);
  }
  if (!isUndisturbed || endings.length > 0 || budgetUsd !== undefined || !items.every(isHarmless)) return;
  for (const { id, does } of options.speculate ? [] : items) {
    const retries = options.retries ?? 0;
    const expected = 1 + (does === 'throw' ? retries : does === 'flaky' ? Math.min(1, retries) : 0);
    const runs = ledger.starts.get(id)?.length;
    ledger.check(runs === expected, `item ${id} ran ${runs} times, and not ${expected}`);
  }
  const starts = [...ledger.starts.values()].flat().sort((a, b) => a - b);
  const { rateLimit = starts.length } = options;
  // A driver whose clock runs a tenth fast has seconds that short.
  const secondMs = faults.skew > 0 ? 1000 / 1.1 : 1000;
  ledger.check(
    starts.every((at, nth) => nth < rateLimit || at - (starts[nth - rateLimit] as number) >= secondMs),
    'the rate limit was passed',
  );
}
