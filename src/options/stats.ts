// What a run reports of itself, and the prices that its cost is worked out from.

/** How a map is going. */
export interface MapStats {
  /** Items that have succeeded, replayed ones included. */
  completed: number;
  /** Items that have finally failed. */
  failed: number;
  /** Items whose outcome came from the checkpoint. */
  replayed: number;
  /** Batches sent. */
  invocations: number;
  /** Further attempts at items, after a throw, a timeout or a crash. */
  retries: number;
  /** The time since the map started. */
  elapsedMs: number;
  /** What it has cost so far, with all that its items have started. Zero on this machine. */
  costUsd: number;
  /** The counted requests and billed time that make that up. */
  cost: Cost;
}

/** US dollars for one unit of each thing that AWS charges for. */
export interface Prices {
  /** A GB-second of Lambda. */
  compute: number;
  /** A request to Lambda. */
  invocations: number;
  /** A DynamoDB write unit, which is 1 KB. */
  tableWrites: number;
  /** A DynamoDB read unit, which is 4 KB. */
  tableReads: number;
  /** A PUT, COPY, POST or LIST request to S3. */
  bucketWrites: number;
  /** A GET or HEAD request to S3. */
  bucketReads: number;
  /** A GB of what workers print to CloudWatch. Default: 0.5. */
  logs?: number;
}

/** What was used of one thing that AWS charges for. */
export interface CostLine {
  /** How many requests were made. */
  requests: number;
  /** How many units they took, of those in {@link Prices}. */
  units: number;
  /** What those units cost, in US dollars. */
  usd: number;
}

/** What a cost is made of. `free` has the requests that AWS does not charge for, such as deletes. */
export type Cost = Record<keyof Prices | 'free', CostLine>;

/** AWS's list prices in us-east-1. */
export function listPrices(architecture: string): Prices {
  return {
    compute: architecture === 'arm64' ? 0.0000133334 : 0.0000166667,
    invocations: 0.2e-6,
    tableWrites: 0.625e-6,
    tableReads: 0.125e-6,
    bucketWrites: 5e-6,
    bucketReads: 0.4e-6,
    logs: 0.5,
  };
}
