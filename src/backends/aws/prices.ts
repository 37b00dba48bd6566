// List prices in us-east-1, in US dollars.
const GB_SECOND: Readonly<Record<string, number>> = { x64: 0.0000166667, arm64: 0.0000133334 };
const INVOKE = 0.2e-6;
const WRITE_UNIT = 0.625e-6;
const PUT = 0.005e-3;
const GET = 0.0004e-3;

/** The time that a batch's items took, and the requests that every batch makes. Polls and cold starts come on top. */
export function batchCostUsd(architecture: string, memoryMb: number, busyMs: number): number {
  const compute = (memoryMb / 1024) * (busyMs / 1000) * (GB_SECOND[architecture] ?? (GB_SECOND.x64 as number));
  return compute + INVOKE + 2 * WRITE_UNIT + PUT + GET;
}
