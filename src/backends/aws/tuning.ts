// The delays and sizes that suit a stack. They are apart from the backend, which loads the AWS SDK.

import type { BackendTuning } from '../ports.js';

// A batch's requests cost as much as a quarter of a second of compute, so long runs get batches of seconds.
export const AWS_TUNING: BackendTuning = {
  batchMs: [500, 10_000],
  overheadMs: 100,
  spacingMs: 4,
  pollMs: [15, 1000],
  heartbeatMs: 2000,
  messageMs: 40,
  actorPollMs: [15, 250],
};
