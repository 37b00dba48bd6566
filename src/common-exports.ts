// The part of the public face that is the same in a script and inside a worker.
export { type ActorClass, type ActorConstructor, actor } from './actors/actor.js';
export type { ActorInfo } from './actors/client.js';
export { type ActorHandle, type ActorMethod, replicasOf } from './actors/handle.js';
export { type AnyActor, getActor, type HandleOf, kill, listActors, savedState } from './actors/manage.js';
export type { ActorOptions, CallOptions } from './actors/options.js';
export type { S3Object } from './backends/ports.js';
export type { CheckpointInfo } from './map/checkpoint/heads.js';
export type { MapOptions, MapStats } from './map/options.js';
export { type Range, range } from './map/range.js';
export type { MapIterable } from './map/results.js';
export {
  ActorDiedError,
  BackendError,
  BudgetExceededError,
  CheckpointError,
  FanrayError,
  GetTimeoutError,
  SerializationError,
  ShippingError,
  TaskCancelledError,
  TaskError,
  type TaskErrorDetails,
  TaskTimeoutError,
  WorkerCrashedError,
} from './protocol/errors.js';
export type { ClassCodec } from './protocol/values/classes.js';
export type { Cost, CostLine, Prices } from './report/prices.js';
export type { ReportOptions } from './report/report-scope.js';
export type { Credentials, InitOptions } from './runtime/config.js';
export { fromModule, type ModuleFunction } from './shipping/from-module.js';
export { type PerWorkerOptions, perWorker, registerClass, setup } from './shipping/setup.js';
export type { RunOptions, StreamOptions } from './streams/options.js';
export { type StreamSources, stream, type TextFileOptions } from './streams/sources.js';
export type {
  KeyedStream,
  Lifecycle,
  ReduceOptions,
  Sink,
  StepContext,
  StepFunction,
  Stream,
  StreamSource,
  Summable,
} from './streams/stream.js';
export { type LinesOptions, lines, s3Objects } from './streams/text/iterables.js';
export { context } from './tasks/context.js';
export { imap, type MapInput, type Mappable, type MapResult, map } from './tasks/maps.js';
export { ObjectRef, type ObjectStream } from './tasks/object-ref.js';
export { Pool, type PoolMapOptions, type PoolOptions } from './tasks/pool.js';
export { type CancelOptions, cancel, type GetOptions, get, put, type WaitOptions, wait } from './tasks/refs.js';
export {
  type Remote,
  type RemoteArgs,
  type RemoteFunction,
  type RemoteResult,
  remote,
  type TaskFunction,
} from './tasks/remote.js';
export type { Context } from './tasks/session.js';
