// An executor's side of one assignment: it gives items to a runner, reads the runner's reports, and kills it if need
// be.
import { AwakeTime } from '../common/awake-time.js';
import type { Clock } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';
import { lengthOf } from '../protocol/blob.js';
import type { LocalHead, Message } from '../protocol/messages.js';
import type { DriverChannel } from './driver-channel.js';
import type { Assignment, Runner, RunnerReport } from './runner.js';

/**
 * A warm runner that has not begun its assignment by this time is stuck in something that an earlier item left behind.
 */
const ANSWER_MS = 5000;

/** Items that overlap are timed by the runner itself, so it gets this much longer before it counts as blocked. */
const OVERLAP_GRACE_MS = 250;

/** An item that has asked for its `AbortSignal` gets this long to act on it before it is killed. */
const ABORT_GRACE_MS = 250;

/** An item is slow once it has taken this many times the mean of those before it. */
const SLOW_FACTOR = 4;

export interface AssignmentEnd {
  /** Why the assignment ended early. The runner died by itself, or was killed for one of the other two causes. */
  interruption?: { cause: 'died' | 'timeout' | 'stopped'; how: string };
  /** The items that may have started and have no outcome. */
  unfinished: number[];
  /** How many items the runner had announced. Later ones never started. */
  started: number;
  hasLeakedHandles: boolean;
  busyMs: number;
  /** The time for which the process stood still, where that was watched. It is no part of `busyMs`. */
  sleptMs: number;
  cpuMs?: number;
  isReusable: boolean;
}

export interface AssignmentHooks {
  clock: Clock;
  stop: AbortSignal;
  channel: DriverChannel;
  /** A message for the driver. */
  onMessage(message: Message): void;
  /** The items are given one by one, or as the first of those that follow each other and their count. */
  onOutcomes?(items: readonly number[] | { first: number; count: number }, entries: Buffer): void;
  /** No item from this number on has started. With `isFinal`, none of them will start in this assignment. */
  onStarted?(started: number, isFinal: boolean): void;
  /** Under a grant: the item at this place among the arguments starts as the next, and then no more will start. */
  onAdmitted?(place: number): void;
  onGateClosed?(): void;
  /** An item has run for `slowAfterMs`, and for far longer than those before it. */
  onSlow?(): void;
  slowAfterMs?: number;
}

/** Follows an assignment to its end. The runner is killed if an item runs past its timeout, or if `stop` aborts. */
export function runAssignment(runner: Runner, assignment: Assignment, hooks: AssignmentHooks): Promise<AssignmentEnd> {
  const { clock, stop } = hooks;
  const finished: boolean[] = [];
  let finishedCount = 0;
  let last: RunnerReport | undefined;
  let reportedAt = clock.now();
  let killedFor: { cause: 'timeout' | 'stopped'; reports: number } | undefined;
  let reports = 0;
  let cancelSilence: (() => void) | undefined;
  let cancelHandBack: (() => void) | undefined;
  let cancelGrace: (() => void) | undefined;
  let cancelStop: (() => void) | undefined;
  let cancelSlow: (() => void) | undefined;
  let isHandingBack = false;
  let isListening = false;
  let fetches = 0;
  const awake = new AwakeTime(clock);
  const stopWatchingSleep = assignment.options.timeoutMs === undefined ? undefined : awake.watch();
  let sleptMs = 0;

  const send = (head: LocalHead, values: Buffer[] = []): void => runner.send({ head, values });
  const kill = (cause: 'timeout' | 'stopped'): void => {
    if (killedFor !== undefined) return;
    killedFor = { cause, reports };
    if (isListening) {
      send({ kind: 'abort', cause });
      cancelGrace = clock.after(ABORT_GRACE_MS, () => runner.kill());
    } else runner.kill();
  };
  // The runner may have just said that it is listening, so the pipe is read first.
  const onStop = (): void => {
    cancelStop = after(0, () => kill('stopped'));
  };

  /** Sets a timer that lets the runner's reports be read first, because this process may have been the slow one. */
  const after = (ms: number, judge: () => void): (() => void) => {
    let cancelled = false;
    const catchUpAndJudge = (): void => {
      if (!cancelled) runner.catchUp?.();
      if (!cancelled) judge();
    };
    const cancel = clock.after(ms, () => clock.defer(catchUpAndJudge));
    return () => {
      cancelled = true;
      cancel();
    };
  };

  /** The time for which the machine has slept does not count towards the timeout of the item. */
  const discountSleep = (): void => {
    if (stopWatchingSleep === undefined) return;
    const before = sleptMs;
    sleptMs = awake.asleepMs;
    reportedAt = Math.min(clock.now(), reportedAt + sleptMs - before);
  };

  const watchSilence = (limitMs: number): void => {
    cancelSilence = after(fetches > 0 ? limitMs : reportedAt + limitMs - clock.now(), () => {
      discountSleep();
      // A runner with no item running is waiting for its limits.
      if (assignment.grant !== undefined && last?.started === finishedCount) reportedAt = clock.now();
      if (fetches === 0 && clock.now() - reportedAt >= limitMs) kill('timeout');
      else watchSilence(limitMs);
    });
  };

  const watchSlowness = (leastMs: number): void => {
    const meanMs =
      ((last?.busyMs ?? 0) * assignment.itemConcurrency) / Math.max(finishedCount, assignment.itemConcurrency);
    const leftMs = reportedAt + Math.max(leastMs, SLOW_FACTOR * meanMs) - clock.now();
    if (leftMs <= 0) hooks.onSlow?.();
    cancelSlow = after(leftMs > 0 ? Math.min(leftMs, leastMs) : leastMs, () => watchSlowness(leastMs));
  };

  /** The time that a download takes does not count towards the timeout of the item. */
  const fetch = async (requestId: string, key: string): Promise<void> => {
    const path = hooks.channel.pathOf(key);
    if (path !== undefined) return send({ kind: 'fetched', requestId, path });
    const startedAt = clock.now();
    fetches++;
    await hooks.channel.fetch(key).then(
      (entry) => send({ kind: 'fetched', requestId: requestId }, [entry]),
      (error: unknown) => send({ kind: 'fetched', requestId: requestId, problem: describeThrown(error) }),
    );
    fetches--;
    reportedAt = Math.min(clock.now(), reportedAt + clock.now() - startedAt);
  };

  const message = (received: Message): void => {
    const head = received.head as LocalHead;
    if (head.kind === 'fetch') void fetch(head.requestId, head.key);
    else if (head.kind === 'listening') isListening = true;
    else if (head.kind === 'gate-closed') hooks.onGateClosed?.();
    else hooks.onMessage(received);
  };

  const begin = (): void => {
    cancelSilence?.();
    const { options, handBackAfterMs, itemConcurrency } = assignment;
    const { timeoutMs } = options;
    if (timeoutMs !== undefined) watchSilence(timeoutMs + (itemConcurrency > 1 ? OVERLAP_GRACE_MS : 0));
    if (hooks.slowAfterMs !== undefined) watchSlowness(hooks.slowAfterMs);
    if (handBackAfterMs === undefined) return;
    cancelHandBack = after(handBackAfterMs + 2, () => {
      isHandingBack = true;
      hooks.onStarted?.(last?.started ?? 0, true);
    });
  };

  return new Promise((resolve) => {
    const end = (interruption?: AssignmentEnd['interruption']): void => {
      cancelSilence?.();
      cancelHandBack?.();
      cancelGrace?.();
      cancelSlow?.();
      cancelStop?.();
      stopWatchingSleep?.();
      stop.removeEventListener('abort', onStop);
      const { started = 0, hasLeakedHandles = false, busyMs = 0 } = last ?? {};
      const unfinished: number[] = [];
      for (let item = assignment.itemConcurrency === 1 ? finishedCount : 0; item < started; item++) {
        if (!finished[item]) unfinished.push(item);
      }
      const isReusable = last?.end === 'idle' && killedFor === undefined;
      resolve({
        interruption,
        unfinished,
        started,
        hasLeakedHandles,
        busyMs: busyMs + (interruption ? clock.now() - reportedAt : 0),
        sleptMs,
        cpuMs: last?.cpuMs,
        isReusable,
      });
    };

    const report = (received: RunnerReport): void => {
      discountSleep();
      const madeAt = received.canWait && last ? reportedAt + received.busyMs - last.busyMs : clock.now();
      reportedAt = Math.min(clock.now(), madeAt);
      reports++;
      if (last === undefined) begin();
      last = received;
      if (received.admitted !== undefined) hooks.onAdmitted?.(received.admitted);
      if (received.outcomes.length > 0) {
        const items = received.finished;
        const count = typeof items === 'number' ? items : items.length;
        if (typeof items !== 'number') for (const item of items) finished[item] = true;
        hooks.onOutcomes?.(typeof items === 'number' ? { first: finishedCount, count } : items, received.outcomes);
        finishedCount += count;
      }
      if (received.end !== undefined) end();
      else hooks.onStarted?.(received.started, isHandingBack);
    };

    const died = (how: string): void => {
      // If the late item finished just as the runner was killed, the item that was cut short is not to blame.
      const overtaken = killedFor?.cause === 'timeout' && killedFor.reports !== reports;
      end({ cause: overtaken ? 'stopped' : (killedFor?.cause ?? 'died'), how });
    };

    stop.addEventListener('abort', onStop);
    if (runner.warm) watchSilence(ANSWER_MS + lengthOf(assignment.args) / 10_000);
    runner.run(assignment, { report, message, died });
  });
}
