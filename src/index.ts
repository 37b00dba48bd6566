// The package's entry point.

import { reviveActor } from './api/actors.js';
import { codecExtensions } from './protocol/values/classes.js';
import { definitionInScript } from './shipping/class-definitions.js';
import { discoverClass } from './shipping/closure/user-classes.js';

export * from './api/common-exports.js';
export { type EstimateOptions, estimate } from './api/estimate.js';
export { getJob, type Job, listJobs, readCheckpoint, submit } from './api/jobs.js';
export {
  capacity,
  deleteCheckpoint,
  init,
  listCheckpoints,
  type RuntimeCapacity,
  runStats,
  shutdown,
} from './api/runtime.js';
export type { Bounds } from './estimate/forecast.js';
export type { Estimate } from './estimate/trial.js';
export type { JobStatus } from './jobs/client/status.js';
export type { CheckpointEntry } from './map/checkpoint/read.js';
export type { JobOptions, JobResultsOptions, JobWaitOptions } from './options/job-options.js';
export type { RunStats } from './report/reporter.js';

codecExtensions.discover = discoverClass;
codecExtensions.definitionOf = definitionInScript;
codecExtensions.reviveActor = reviveActor;
