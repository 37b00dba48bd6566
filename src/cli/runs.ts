// Reads stored runs, for `fanray ls runs` and `fanray timeline`.

import { currentRuntime } from '../api/runtime.js';
import { FanrayError, quote } from '../common/errors.js';
import { totalUsd } from '../report/prices.js';
import type { RunHead, Span } from '../report/spans.js';
import { RUN_LIFE_DAYS, readHeads, readSpans } from '../report/stored-runs.js';

export interface StoredRun {
  head: RunHead;
  spans: Span[];
  /** How many pages of its spans could not be read. */
  missing: number;
}

async function heads(): Promise<RunHead[]> {
  const { backend, clock } = await currentRuntime().engine();
  return readHeads(backend.records, clock.date());
}

/** Lists the runs, the latest first. */
export async function listRuns(): Promise<object[]> {
  return (await heads()).map(({ id, script, startedAt, endedAt, batches, failed, cost }) => ({
    id,
    script,
    startedAt: new Date(startedAt),
    elapsedMs: endedAt - startedAt,
    batches,
    failed,
    costUsd: Number(totalUsd(cost).toPrecision(4)),
  }));
}

/** `given` is an id or the start of one. Without it, the latest run is loaded. */
export async function loadRun(given: string | undefined): Promise<StoredRun> {
  const found = (await heads()).filter(({ id }) => id.startsWith(given ?? ''));
  const [head] = found;
  if (head === undefined) {
    throw new FanrayError(
      `there is no run${given === undefined ? '' : ` ${quote(given)}`} here. \`fanray ls runs\` lists those of the last ` +
        `${RUN_LIFE_DAYS} days. Check --stack or --dir, and that the script did not turn \`events\` off.`,
    );
  }
  if (given !== undefined && found.length > 1)
    throw new FanrayError(`the ids of ${found.length} runs start with ${quote(given)}. Give more of the id.`);
  return { head, ...(await readSpans((await currentRuntime().engine()).backend.records, head)) };
}
