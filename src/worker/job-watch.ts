import type { Clock } from '../protocol/clock.js';
import { describeThrown } from '../protocol/errors.js';
import type { LocalHead, Message } from '../protocol/mail.js';
import type { Job, Report, Runner } from './runner.js';

/** A warm runner that has not begun its job by now is stuck in something that an earlier item left behind. */
const ANSWER_MS = 5000;

/** Items that overlap are timed by the runner itself, so it gets this much longer before it counts as blocked. */
const OVERLAP_GRACE_MS = 250;

/** An item that has its signal gets this long to act on it before it is killed. */
const ABORT_GRACE_MS = 250;

/** An item is slow once it has taken this many times the mean of those before it. */
const SLOW_FACTOR = 4;

export interface JobEnding {
  /** Why the job ended early: the runner died by itself, or was killed for one of the other reasons. */
  cut?: { cause: 'died' | 'timeout' | 'stopped'; how: string };
  /** The items that may have started and have no outcome. */
  unfinished: number[];
  /** The items from here on never started. */
  started: number;
  hasLeakedHandles: boolean;
  busyMs: number;
  reusable: boolean;
}

export interface JobHooks {
  clock: Clock;
  stop: AbortSignal;
  /** Gives a large value's entry. */
  fetch(key: string): Promise<Buffer>;
  /** A message for the driver. */
  onMessage(message: Message): void;
  onOutcomes(items: readonly number[], entries: Buffer): void;
  /** No item from this number on has started. With `final`, none of them will in this job. */
  onStarted(started: number, final: boolean): void;
  /** An item has run for `slowAfterMs`, and for far longer than those before it. */
  onSlow?(): void;
  slowAfterMs?: number;
}

/** Gives a job to a runner and follows it to its end, killing the runner if an item overstays or `stop` aborts. */
export function watchJob(runner: Runner, job: Job, hooks: JobHooks): Promise<JobEnding> {
  const { clock, stop } = hooks;
  const finished: boolean[] = [];
  let finishedCount = 0;
  let last: Report | undefined;
  let heardAt = clock.now();
  let killedFor: { cause: 'timeout' | 'stopped'; reports: number } | undefined;
  let reports = 0;
  let cancelSilence: (() => void) | undefined;
  let cancelBudget: (() => void) | undefined;
  let cancelGrace: (() => void) | undefined;
  let cancelSlow: (() => void) | undefined;
  let isOverBudget = false;
  let isListening = false;
  let fetches = 0;

  const tell = (head: LocalHead, values: Buffer[] = []): void => runner.tell({ head, values });
  const kill = (cause: 'timeout' | 'stopped'): void => {
    if (killedFor !== undefined) return;
    killedFor = { cause, reports };
    if (isListening) {
      tell({ kind: 'abort', cause });
      cancelGrace = clock.after(ABORT_GRACE_MS, () => runner.kill());
    } else runner.kill();
  };
  const onStop = (): void => kill('stopped');

  /** Reports that are already in the pipe are read before any judgement: this process may have been the slow one. */
  const after = (ms: number, judge: () => void): (() => void) => {
    let cancelled = false;
    const cancel = clock.after(ms, () => clock.defer(() => cancelled || judge()));
    return () => {
      cancelled = true;
      cancel();
    };
  };

  const watchSilence = (limitMs: number): void => {
    cancelSilence = after(fetches > 0 ? limitMs : heardAt + limitMs - clock.now(), () =>
      fetches === 0 && clock.now() - heardAt >= limitMs ? kill('timeout') : watchSilence(limitMs),
    );
  };

  const watchSlowness = (leastMs: number): void => {
    const meanMs = ((last?.busyMs ?? 0) * job.itemConcurrency) / Math.max(finishedCount, job.itemConcurrency);
    const leftMs = heardAt + Math.max(leastMs, SLOW_FACTOR * meanMs) - clock.now();
    if (leftMs <= 0) hooks.onSlow?.();
    cancelSlow = clock.after(leftMs > 0 ? Math.min(leftMs, leastMs) : leastMs, () => watchSlowness(leastMs));
  };

  /** The time that a download takes is not the item's. */
  const fetch = async (ask: string, key: string): Promise<void> => {
    const startedAt = clock.now();
    fetches++;
    await hooks.fetch(key).then(
      (entry) => tell({ kind: 'fetched', ask }, [entry]),
      (error: unknown) => tell({ kind: 'fetched', ask, problem: describeThrown(error) }),
    );
    fetches--;
    heardAt = Math.min(clock.now(), heardAt + clock.now() - startedAt);
  };

  const message = (heard: Message): void => {
    const head = heard.head as LocalHead;
    if (head.kind === 'fetch') void fetch(head.ask, head.key);
    else if (head.kind === 'listening') isListening = true;
    else hooks.onMessage(heard);
  };

  const begin = (): void => {
    cancelSilence?.();
    const { timeoutMs, budgetMs, itemConcurrency } = job;
    if (timeoutMs !== undefined) watchSilence(timeoutMs + (itemConcurrency > 1 ? OVERLAP_GRACE_MS : 0));
    if (hooks.slowAfterMs !== undefined) watchSlowness(hooks.slowAfterMs);
    if (budgetMs === undefined) return;
    cancelBudget = after(budgetMs + 2, () => {
      isOverBudget = true;
      hooks.onStarted(last?.started ?? 0, true);
    });
  };

  return new Promise((resolve) => {
    const end = (cut?: JobEnding['cut']): void => {
      cancelSilence?.();
      cancelBudget?.();
      cancelGrace?.();
      cancelSlow?.();
      stop.removeEventListener('abort', onStop);
      const { started = 0, hasLeakedHandles = false, busyMs = 0 } = last ?? {};
      const unfinished: number[] = [];
      for (let item = job.itemConcurrency === 1 ? finishedCount : 0; item < started; item++) {
        if (!finished[item]) unfinished.push(item);
      }
      const reusable = last?.end === 'idle' && killedFor === undefined;
      resolve({
        cut,
        unfinished,
        started,
        hasLeakedHandles,
        busyMs: busyMs + (cut ? clock.now() - heardAt : 0),
        reusable,
      });
    };

    const report = (heard: Report): void => {
      heardAt = clock.now();
      reports++;
      if (last === undefined) begin();
      last = heard;
      if (heard.outcomes.length > 0) {
        const items = typeof heard.finished === 'number' ? countFrom(finishedCount, heard.finished) : heard.finished;
        if (job.itemConcurrency > 1) for (const item of items) finished[item] = true;
        finishedCount += items.length;
        hooks.onOutcomes(items, heard.outcomes);
      }
      if (heard.end !== undefined) end();
      else hooks.onStarted(heard.started, isOverBudget);
    };

    const died = (how: string): void => {
      // If the late item finished just as it was killed, the one that was cut short is innocent.
      const overtaken = killedFor?.cause === 'timeout' && killedFor.reports !== reports;
      end({ cause: overtaken ? 'stopped' : (killedFor?.cause ?? 'died'), how });
    };

    stop.addEventListener('abort', onStop);
    if (runner.warm) watchSilence(ANSWER_MS + job.args.length / 10_000);
    runner.run(job, { report, message, died });
  });
}

export function countFrom(first: number, count: number): number[] {
  const numbers = new Array<number>(count);
  for (let at = 0; at < count; at++) numbers[at] = first + at;
  return numbers;
}
