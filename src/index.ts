export type { CheckpointInfo } from './map/checkpoint/heads.js';
export { deleteCheckpoint, imap, listCheckpoints, type Mappable, type MapResult, map } from './map/map.js';
export type { MapOptions, MapStats } from './map/options.js';
export { type Range, range } from './map/range.js';
export type { MapIterable } from './map/results.js';
export {
  BackendError,
  CheckpointError,
  FanrayError,
  SerializationError,
  ShippingError,
  TaskCancelledError,
  TaskError,
  type TaskErrorDetails,
  TaskTimeoutError,
  WorkerCrashedError,
} from './protocol/errors.js';
export type { Credentials, InitOptions } from './runtime/config.js';
export { init, shutdown } from './runtime/runtime.js';
export { fromModule, type ModuleFunction } from './shipping/from-module.js';
