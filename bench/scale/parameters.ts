/** What the simulation takes AWS and the driver's machine to be. None of it was measured on AWS. */
export const PARAMETERS = {
  /** Lambda adds at most this many environments a second, and can save up ten seconds' worth. */
  newEnvironmentsPerSecond: 100,
  coldStartMs: 400,
  /** Unpacking the program and starting a runner, once for each environment. */
  runnerStartMs: 150,
  /** From an event being accepted to its delivery. A throttled one is tried again after 1 s, 2 s, 4 s and so on. */
  eventQueueMs: 40,
  /** Round trips. Each varies from half to one and a half times this, and the items' own time by a fifth. */
  latencyMs: { invoke: 30, blob: 40, record: 8 },
  /** The driver has one thread, which pays for each request, each row read and each item. */
  driverCpuMs: { request: 0.7, row: 0.02, item: 0.0004 },
  /** The driver keeps at most this many connections to each service, and each request has this much besides its body. */
  connections: 256,
  headerBytes: 1000,
  /** A second's allowance. The table's is that of a new on-demand one. */
  limits: {
    partitionWrites: 1000,
    partitionReads: 3000,
    tableWrites: 4000,
    tableReads: 12_000,
    prefixWrites: 3500,
    prefixReads: 5500,
  },
  memoryMb: 1769,
  priceUsd: { gbSecond: 0.0000166667, invoke: 0.2e-6, writeUnit: 0.625e-6, readUnit: 0.125e-6, put: 5e-6, get: 0.4e-6 },
} as const;

/** Where the driver is. Its round trip adds to those of the services. */
export interface Place {
  roundTripMs: number;
  upMbit: number;
}

export const PLACES: Record<string, Place> = {
  'In the region': { roundTripMs: 1, upMbit: 5000 },
  'A laptop': { roundTripMs: 120, upMbit: 20 },
};
