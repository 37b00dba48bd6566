// Judges the calls that a service has had, in the simulation and at a real server alike.
import type { Limit } from 'fanray';

export interface Call {
  host: string;
  weight: number;
  startMs: number;
  endMs: number;
}

export interface Verdict {
  what: string;
  /** The most of the limit that was ever in use, and how much of it on average. Both are fractions. */
  peak: number;
  use: number;
}

function byKey(calls: readonly Call[], { key }: Limit<Call>): Call[][] {
  const groups = new Map<unknown, Call[]>();
  for (const call of calls.toSorted((a, b) => a.startMs - b.startMs)) {
    if (!groups.has(key?.(call))) groups.set(key?.(call), []);
    groups.get(key?.(call))?.push(call);
  }
  return [...groups.values()];
}

function mostInWindow(calls: readonly Call[], weightOf: (call: Call) => number, windowMs: number): number {
  let [most, inside, from] = [0, 0, 0];
  for (const call of calls) {
    inside += weightOf(call);
    while (call.startMs - (calls[from] as Call).startMs >= windowMs) inside -= weightOf(calls[from++] as Call);
    most = Math.max(most, inside);
  }
  return most;
}

function mostAtOnce(calls: readonly Call[]): number {
  const changes = calls.flatMap(({ startMs, endMs }) =>
    endMs > startMs
      ? [
          [startMs, 1],
          [endMs, -1],
        ]
      : [],
  ) as [number, number][];
  let [now, most] = [0, 0];
  for (const [, change] of changes.sort((a, b) => a[0] - b[0] || a[1] - b[1])) {
    now += change;
    most = Math.max(most, now);
  }
  return most;
}

/** `shrink` gives the window in which a rate is counted, from its period. Use is the mean over the keys. */
export function judge(
  calls: readonly Call[],
  limits: readonly Limit<Call>[],
  shrink = (periodMs: number) => periodMs,
): Verdict[] {
  return limits.flatMap((limit) => {
    const { concurrency, perSecond, perMinute, weight = () => 1 } = limit;
    const groups = byKey(calls, limit);
    const sum = (own: readonly Call[], of: (call: Call) => number): number =>
      own.reduce((total, call) => total + of(call), 0);
    const lastedMs = (own: Call[]): number => (own.at(-1) as Call).startMs - (own[0] as Call).startMs;
    const verdict = (what: string, peak: (own: Call[]) => number, use: (own: Call[]) => number): Verdict => ({
      what: what + (limit.key ? ' for each key' : ''),
      peak: Math.max(0, ...groups.map(peak)),
      use: groups.reduce((total, own) => total + use(own), 0) / groups.length,
    });
    const rate = (amount: number, periodMs: number, unit: string): Verdict =>
      verdict(
        `${amount} a ${unit}`,
        (own) => mostInWindow(own, weight, shrink(periodMs)) / amount,
        // A minute's amount may be used at once, so each minute that has begun counts whole.
        (own) =>
          sum(own, weight) /
          amount /
          (periodMs === 1000 ? lastedMs(own) / 1000 : Math.floor(lastedMs(own) / periodMs) + 1),
      );
    return [
      concurrency &&
        verdict(
          `${concurrency} at once`,
          (own) => mostAtOnce(own) / concurrency,
          (own) =>
            sum(own.slice(0, -concurrency), ({ startMs, endMs }) => endMs - startMs) / concurrency / lastedMs(own),
        ),
      perSecond && rate(perSecond, 1000, 'second'),
      perMinute && rate(perMinute, 60_000, 'minute'),
    ].filter((one) => typeof one === 'object');
  });
}
