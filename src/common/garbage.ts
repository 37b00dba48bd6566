// Collects garbage when V8 would wait too long.

import { Session as Inspector } from 'node:inspector';
import { setImmediate } from './timers.js';

/** Collecting stops the thread and discards compiled code. So buffers are left uncollected up to the larger of these. */
const LEFT = { leastMb: 16, share: 1 / 32 };

/** Collects garbage through the inspector. Unlike `--expose-gc`, that leaves the program's flags and globals alone. */
export function collectGarbage(): Promise<void> {
  const inspector = new Inspector();
  inspector.connect();
  return new Promise<void>((resolve) =>
    inspector.post('HeapProfiler.collectGarbage', () => setImmediate(resolve)),
  ).then(() => inspector.disconnect());
}

let keptBufferBytes = 0;

/**
 * Frees the buffers of a large batch before the next one is read. V8 does not count them against a Lambda function's
 * memory, and so would keep them until the function was killed.
 */
export async function freeLargeBuffers(memoryMb = 0): Promise<void> {
  const { arrayBuffers } = process.memoryUsage();
  keptBufferBytes = Math.min(keptBufferBytes, arrayBuffers);
  if (arrayBuffers - keptBufferBytes < Math.max(LEFT.leastMb, LEFT.share * memoryMb) * 2 ** 20) return;
  await collectGarbage();
  keptBufferBytes = process.memoryUsage().arrayBuffers;
}
