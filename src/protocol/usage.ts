// Counts of the requests and billed units that work has used.

/** What AWS charges for. `free` has the requests that it does not, such as deletes. New charges go last. */
export const CHARGES = [
  'compute',
  'invocations',
  'tableWrites',
  'tableReads',
  'bucketWrites',
  'bucketReads',
  'free',
  'logs',
] as const;

export type Charge = (typeof CHARGES)[number];

/**
 * For each charge in turn, the number of requests and then of billed units. It is flat, as every heartbeat carries one.
 */
export type Usage = number[];

export function noUsage(): Usage {
  return new Array(2 * CHARGES.length).fill(0);
}

export function usageOf(charge: Charge, requests: number, units = requests): Usage {
  const usage = noUsage();
  usage.splice(2 * CHARGES.indexOf(charge), 2, requests, units);
  return usage;
}

/** The unit is the GB-second. */
export function computeUsage(memoryMb: number, ms: number): Usage {
  return usageOf('compute', 0, Math.ceil((memoryMb / 1024) * ms) / 1000);
}

export function addUsage(sum: Usage, more: Usage, factor = 1): Usage {
  for (let at = 0; at < sum.length; at++) sum[at] = (sum[at] as number) + factor * (more[at] ?? 0);
  return sum;
}

/** Holds usage that has not been charged to any account yet. */
export class Meter {
  #usage: Usage | undefined;

  add(usage: Usage): void {
    this.#usage = addUsage(this.#usage ?? noUsage(), usage);
  }

  take(): Usage | undefined {
    const usage = this.#usage;
    this.#usage = undefined;
    return usage;
  }
}

/** Every request that fanray makes to AWS from this process is counted here. */
export const processMeter = new Meter();

/** What one invocation of an executor has used so far. */
export interface UsageReport {
  /** Names the executor process. */
  worker: string;
  /** When the invocation began, by the executor's clock, and how long it has run. */
  date: number;
  ms: number;
  /** How much of that time went on starting processes and loading code. */
  coldMs?: number;
  /** Absent where work is free. */
  usage?: Usage;
}
