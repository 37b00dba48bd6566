// Copies what runners print to the executor's own output, which CloudWatch keeps and charges for.

import type { Clock } from '../common/clock.js';
import { processMeter, usageOf } from '../protocol/usage.js';

/** This much costs about as much as one write to S3, and the rate about 2% of a default worker's time. */
const ALLOWED = { bytes: 8192, bytesPerSecond: 1024 };

const NOTICE = Buffer.from("\n[fanray] More was printed, and is left out here. `logs: 'inherit'` keeps all of it.\n");

/** Returns the function that copies one stream of one assignment. What it writes is counted as a cost. */
export function logEcho(
  clock: Pick<Clock, 'now'>,
  isBounded: boolean,
  write: (bytes: Buffer) => unknown,
): (bytes: Buffer) => void {
  const startedAt = clock.now();
  let written = 0;
  let hasToldOfCut = false;
  const copy = (bytes: Buffer): void => {
    written += bytes.length;
    processMeter.add(usageOf('logs', 0, bytes.length / 2 ** 30));
    write(bytes);
  };
  return (bytes) => {
    const room = ALLOWED.bytes + (ALLOWED.bytesPerSecond * (clock.now() - startedAt)) / 1000 - written;
    if (!isBounded || bytes.length <= room) return copy(bytes);
    if (!hasToldOfCut) copy(Buffer.concat([bytes.subarray(0, Math.max(0, room)), NOTICE]));
    hasToldOfCut = true;
  };
}
