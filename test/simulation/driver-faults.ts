// What goes wrong on the driver's own machine: it sleeps, and its credentials are slow or cannot be renewed.
import { sharedCredentials } from '../../src/backends/aws/credentials.js';
import { TransientError } from '../../src/backends/ports.js';
import type { Period } from './bill.js';
import { Random } from './random.js';
import type { Process, Time } from './time.js';

export interface DriverFaults {
  /** On macOS and Windows the monotonic clock runs during sleep. The network comes back some time after the machine. */
  sleep?: { fromMs: number; lastsMs: number; clockRuns: boolean; offlineMs: number };
  credentials?: { askMs: number; lifeMs: number; failFromMs: number; failsForMs: number };
}

/** These have a generator of their own, so that they change nothing else about a seed. */
export function randomDriverFaults(seed: number): DriverFaults {
  const random = new Random(-seed);
  const sleep = {
    fromMs: random.between(0, 2) ** 4 * 1000,
    lastsMs: random.pick([3000, 25_000, 125_000, 3_600_000]),
    clockRuns: random.chance(0.5),
    offlineMs: random.between(0, 10_000),
  };
  // With the longest outage, these still end within the two minutes for which a driver retries.
  const credentials = {
    askMs: random.pick([0, 2100, 11_000]),
    lifeMs: random.pick([7000, 20_000]),
    failFromMs: random.between(0, 10_000),
    failsForMs: random.pick([0, 12_000, 25_000]),
  };
  return { sleep: random.chance(0.15) ? sleep : undefined, credentials: random.chance(0.1) ? credentials : undefined };
}

/** The times in which the faults can keep a driver from its workers. */
export function absencesOf({ sleep, credentials }: DriverFaults): Period[] {
  const absences: Period[] = sleep ? [[sleep.fromMs, sleep.lastsMs + sleep.offlineMs]] : [];
  if (credentials === undefined) return absences;
  // Each renewal of such short-lived credentials may hold up every request.
  const { askMs, failFromMs, failsForMs } = credentials;
  return [...absences, askMs > 0 ? [0, Number.POSITIVE_INFINITY] : [failFromMs, failsForMs]];
}

/** Sends a request, or fails it. */
export type Connection = <T>(request: () => Promise<T>) => Promise<T>;

/** Applies the faults to a driver that has just started, and gives the way by which its requests leave. */
export function faultyConnection(time: Time, driver: Process, { sleep, credentials }: DriverFaults): Connection {
  const startedAt = time.now;
  const isWithin = (fromMs: number, lastsMs: number): boolean =>
    time.now - startedAt >= fromMs && time.now - startedAt < fromMs + lastsMs;
  if (sleep !== undefined) time.after(sleep.fromMs, () => driver.suspend(sleep.lastsMs, sleep.clockRuns));
  let hasAnswered = false;
  const provide =
    credentials &&
    sharedCredentials(
      async () => {
        await driver.sleep(credentials.askMs);
        if (hasAnswered && isWithin(credentials.failFromMs, credentials.failsForMs)) throw new Error('injected');
        hasAnswered = true;
        return { accessKeyId: '', secretAccessKey: '', expiration: new Date(driver.date() + credentials.lifeMs) };
      },
      driver,
      () => {},
    );
  const requireNetwork = (): void => {
    if (sleep && isWithin(sleep.fromMs, sleep.lastsMs + sleep.offlineMs)) throw new TransientError('injected');
  };
  return async (request) => {
    await provide?.();
    requireNetwork();
    const reply = await request();
    requireNetwork();
    return reply;
  };
}
