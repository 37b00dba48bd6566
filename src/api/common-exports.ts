// The exports that are the same in a script and inside a worker.

export type { S3Object } from '../backends/ports.js';
export {
  ActorDiedError,
  BackendError,
  BudgetExceededError,
  CheckpointError,
  FanrayError,
  GetTimeoutError,
  RetryLater,
  SerializationError,
  ShippingError,
  TaskCancelledError,
  TaskError,
  type TaskErrorDetails,
  TaskTimeoutError,
  WorkerCrashedError,
} from '../common/errors.js';
export type { Timestamp } from '../common/timestamps.js';
export type { CheckpointInfo } from '../map/checkpoint/heads.js';
export type { MapIterable } from '../map/reading.js';
export type { ActorConstructor, ActorOptions, CallOptions } from '../options/actor-options.js';
export type { Credentials, InitOptions } from '../options/init-options.js';
export type { Limit } from '../options/limits.js';
export type { GeneratorResult, MapOptions, ReportOptions, YieldOptions } from '../options/map-options.js';
export type {
  BadRow,
  CellType,
  CsvOptions,
  RowFormat,
  RowsOptions,
  WriteRowsOptions,
  WrittenRows,
} from '../options/row-options.js';
export type { Cost, CostLine, MapStats, Prices } from '../options/stats.js';
export type { RunOptions, StreamOptions } from '../options/stream-options.js';
export type { ActorInfo } from '../protocol/actors.js';
export type { ClassCodec } from '../protocol/values/classes.js';
export type { ModuleFunction } from '../shipping/from-module.js';
export type {
  BucketOptions,
  KeyedStream,
  Lifecycle,
  LinesOptions,
  ReduceOptions,
  Sink,
  StepContext,
  StepFunction,
  Stream,
  StreamSource,
  StreamSources,
  Summable,
  TextFileOptions,
} from '../streams/types.js';
export { type Context, ObjectRef, type ObjectStream } from '../tasks/session.js';
export {
  type ActorClass,
  type ActorHandle,
  type ActorMethod,
  type AnyActor,
  actor,
  getActor,
  type HandleOf,
  kill,
  listActors,
  replicasOf,
  savedState,
} from './actors.js';
export { type BatchedOptions, batched } from './batched.js';
export {
  type CheckedResult,
  type ItemResult,
  imap,
  type MapInput,
  type Mappable,
  type MapResult,
  map,
  type Range,
  range,
} from './map.js';
export { Pool, type PoolMapOptions, type PoolOptions } from './pool.js';
export { rows, writeRows } from './rows.js';
export { fromModule, type PerWorkerOptions, perWorker, registerClass, setup } from './shipping.js';
export { stream } from './stream.js';
export {
  type CancelOptions,
  cancel,
  context,
  type GetOptions,
  get,
  put,
  type Remote,
  type RemoteArgs,
  type RemoteFunction,
  type RemoteResult,
  remote,
  type TaskFunction,
  type WaitOptions,
  wait,
} from './tasks.js';
export { lines, s3Objects } from './text.js';
