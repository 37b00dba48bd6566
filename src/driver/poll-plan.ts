import type { RowRange } from '../backends/ports.js';
import { type AttemptAddress, attemptRowKey, type RowKey } from '../protocol/addresses.js';

/** Fewer attempts than this are cheaper to fetch by key, in one request with those of other runs. */
const SHORTEST_RANGE = 8;

/** A range also reads the rows that have finished inside it. It may span this many rows for each one wanted. */
const ROWS_PER_WANTED = 4;

export interface PollPlan {
  ranges: RowRange[];
  keys: RowKey[];
}

/** Reads each partition's dense front by range and its stragglers by key, so that a poll's cost follows what is in flight. */
export function planPoll(attempts: Iterable<AttemptAddress>): PollPlan {
  const partitions = new Map<string, AttemptAddress[]>();
  for (const attempt of attempts) {
    const { partition } = attemptRowKey(attempt);
    const members = partitions.get(partition);
    if (members === undefined) partitions.set(partition, [attempt]);
    else members.push(attempt);
  }
  const plan: PollPlan = { ranges: [], keys: [] };
  for (const [partition, members] of partitions) {
    members.sort((a, b) => a.number - b.number);
    const last = members.at(-1) as AttemptAddress;
    const front = members.findIndex(
      ({ number, run }, at) => (last.number - number) / run.partitions < (members.length - at) * ROWS_PER_WANTED,
    );
    const isRange = members.length - front >= SHORTEST_RANGE;
    for (const straggler of isRange ? members.slice(0, front) : members) plan.keys.push(attemptRowKey(straggler));
    if (!isRange) continue;
    const between = [members[front] as AttemptAddress, last].map((attempt) => attemptRowKey(attempt).sort);
    plan.ranges.push({ partition, between: between as [string, string] });
  }
  return plan;
}
