// Collects garbage when V8 would wait too long.

import { Session as Inspector } from 'node:inspector';
import { setImmediate } from './timers.js';

const LEFT_BUFFER_BYTES = 16 * 2 ** 20;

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
 * Frees the buffers of a large batch before the next one comes. V8 does not count them against a Lambda function's
 * memory, and so would keep them until the function was killed.
 */
export async function freeLargeBuffers(): Promise<void> {
  const { arrayBuffers } = process.memoryUsage();
  keptBufferBytes = Math.min(keptBufferBytes, arrayBuffers);
  if (arrayBuffers - keptBufferBytes < LEFT_BUFFER_BYTES) return;
  await collectGarbage();
  keptBufferBytes = process.memoryUsage().arrayBuffers;
}
