// The session of a driver, which runs tasks, maps and actors' calls on its engine.

import { AsyncResource } from 'node:async_hooks';
import type { Clock } from '../../common/clock.js';
import { getOrInsert } from '../../common/collections.js';
import { FanrayError } from '../../common/errors.js';
import { type Warning, warn } from '../../common/warnings.js';
import type { Caller, RequestHandler } from '../../driver/worker-channel.js';
import { HeldInput, type InputSource } from '../../map/input.js';
import type { InputReaderHooks } from '../../map/input-reader.js';
import { MapCall, type ResultSourceHooks } from '../../map/map-call.js';
import { openPipeline, type PipelineRequest } from '../../map/pipeline.js';
import { type Demand, hasFunctions } from '../../options/limits.js';
import type { MapOptions, SchedulingOptions, YieldOptions } from '../../options/map-options.js';
import { newId } from '../../protocol/addresses.js';
import { classesNeedingBundles } from '../../protocol/values/classes.js';
import { readEntry, storedKeyOf } from '../../protocol/values/entries.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { Host } from '../../runtime/runtime.js';
import type { Shippable } from '../../shipping/from-module.js';
import { packCall } from '../messages.js';
import type { Packed, RefTarget, Session, StreamReader } from '../session.js';
import { type DriverObject, ObjectTable, ValueReader } from './objects.js';
import { Scheduler, type TaskSpec } from './scheduler.js';
import type { EncodedValue, StoreHost } from './value-store.js';
import { type ActorService, type HandlerSession, WorkerRequestHandler } from './worker-requests.js';

export interface DriverParts extends Pick<StoreHost, 'collect'>, Pick<Session, 'secondParameterOf'> {
  host: Host;
  clock: Clock;
  makeActors(session: DriverSession): ActorService;
  /** Takes the warnings of workers, if they are not to be given in this process. */
  warn?(warning: Warning): void;
  /** Is told of a map or a task before its function is read, which takes long enough to start a worker meanwhile. */
  expectWork?(options: MapOptions): void;
  /**
   * Takes the snapshot of a function for a task, and throws if it cannot be shipped. Equal snapshots should give the
   * same spec.
   */
  taskSpec(fn: Shippable, scheduling: SchedulingOptions): TaskSpec;
  /** Takes the snapshot for a map. If the function cannot be shipped, the `ship` of the spec rejects. */
  mapSpec(fn: Shippable, scheduling: SchedulingOptions, options: MapOptions, source?: InputSource): TaskSpec;
}

export class DriverSession implements HandlerSession {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive = (id) => this.table.find(id).ref;
  readonly parts: DriverParts;
  readonly access: Session['access'];
  readonly secondParameterOf: Session['secondParameterOf'];
  readonly actors: ActorService;

  constructor(parts: DriverParts) {
    const { clock } = parts;
    this.parts = parts;
    this.secondParameterOf = parts.secondParameterOf;
    this.access = parts.host.access;
    this.table = new ObjectTable(this, clock, newId(clock.date()));
    this.scheduler = new Scheduler({
      ...parts,
      table: this.table,
      handleRequests: (engine, caller) => new WorkerRequestHandler(this, engine, caller),
    });
    this.actors = parts.makeActors(this);
  }

  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[], demand?: Demand): DriverObject {
    this.parts.expectWork?.(scheduling);
    const spec = this.parts.taskSpec(fn, scheduling);
    const before = classesNeedingBundles.size;
    const call = packCall(args, spec.name);
    const final = classesNeedingBundles.size === before ? spec : this.parts.taskSpec(fn, scheduling);
    return this.scheduler.submit(final, call, this.own(call.needs), undefined, demand).object;
  }

  put({ entry, holds }: Packed): DriverObject {
    return this.scheduler.put(entry, holds);
  }

  async get(targets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]> {
    const values = await this.#values(targets, timeoutMs);
    if (values.some(({ entry }) => storedKeyOf(entry) !== undefined))
      return Promise.all(values.map((value) => this.#decode(value)));
    return values.map(({ entry }) => readEntry(entry, 0, this.revive));
  }

  wait(targets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]> {
    return new Promise((resolve) => this.table.whenSome(this.own(targets), count, timeoutMs, resolve));
  }

  async cancel(target: RefTarget, isRecursive: boolean): Promise<void> {
    await (target as DriverObject).task?.cancel(undefined, isRecursive);
  }

  watch(target: RefTarget, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined {
    const object = target as DriverObject;
    const { task } = object;
    const tell = (): void => {
      const end = task?.end ?? object.outcome ?? {};
      if (!this.table.isMuted) onEnd('error' in end ? { error: end.error } : undefined);
    };
    if (task !== undefined && task.end === undefined) return task.watch(tell);
    tell();
    return undefined;
  }

  stream(target: RefTarget): StreamReader {
    const reader = new ValueReader(target as DriverObject);
    const read: StreamReader['read'] = async () => {
      const values = await reader.read().catch((error: unknown) => {
        // The process is about to end by a signal, which an error must not forestall.
        if (this.table.isMuted) return new Promise<never>(() => {});
        throw error;
      });
      return values?.map((value) => () => this.#decode(value).finally(() => this.scheduler.store.discard(value)));
    };
    return { read, leave: () => reader.leave() };
  }

  map(fn: Shippable, scheduling: SchedulingOptions, source: InputSource, options: MapOptions): MapCall {
    this.parts.expectWork?.(options);
    return this.mapOn(this.parts.mapSpec(fn, scheduling, options, source), source, options);
  }

  mapOn(spec: TaskSpec, source: InputSource, options: MapOptions & YieldOptions): MapCall {
    const { host, clock } = this.parts;
    const input = new HeldInput(source);
    const onYield = options.onYield && AsyncResource.bind(options.onYield);
    const requestOf = ({ fail }: ResultSourceHooks): PipelineRequest => ({
      host,
      name: spec.name,
      parent: spec.parent,
      input,
      options,
      ship: (engine) => engine.dispatcher.during(spec.ship(engine)),
      place: (engine) => {
        const placement = this.scheduler.place(engine, spec, false);
        const checkYields = onYield && checkerOf(onYield, fail);
        const handleRequests = (caller: Caller): RequestHandler => placement.handleRequests({ ...caller, checkYields });
        return { ...placement, holds: spec.holds, handleRequests };
      },
      resolve: this.#resolver(options),
    });
    const open = (call: ResultSourceHooks): ReturnType<typeof openPipeline> => openPipeline(requestOf(call), call);
    return new MapCall({ clock, input, options, open, revive: this.revive });
  }

  warn(warning: Warning): void {
    (this.parts.warn ?? warn)(warning);
  }

  context(): never {
    throw new FanrayError('context() was called in the script. It is for a function that is running on a worker.');
  }

  groupOf(fn: Shippable): string {
    return getOrInsert(groups, fn, () => `function-${groupCount++}`);
  }

  /** A large value goes to the worker by way of its blob, unless the driver needs it too. */
  #resolver({ withArgs, checkpoint, limits }: MapOptions): InputReaderHooks['resolve'] {
    return async (handle) => {
      const target = handle as RefTarget;
      const value = (await this.#values([target]))[0] as EncodedValue;
      const staysInBlob =
        storedKeyOf(value.entry) !== undefined && !withArgs && checkpoint === undefined && !hasFunctions(limits);
      return staysInBlob ? { arg: target.ref, entry: value.entry } : { arg: await this.#decode(value) };
    };
  }

  #values(targets: readonly RefTarget[], timeoutMs?: number): Promise<EncodedValue[]> {
    return new Promise((resolve, reject) =>
      this.table.whenAll(this.own(targets), timeoutMs, (outcome) =>
        'error' in outcome ? reject(outcome.error) : resolve(outcome.values),
      ),
    );
  }

  #decode(value: EncodedValue): Promise<unknown> {
    return this.scheduler.store.read(value, (entry) => readEntry(entry, 0, this.revive));
  }

  own(targets: readonly RefTarget[]): DriverObject[] {
    return targets.map((target) => (target.session === this ? (target as DriverObject) : this.table.gone()));
  }
}

/** If `onYield` throws, the map fails. The item gets no answer then, so that no checkpoint records it as stopped. */
function checkerOf(
  onYield: NonNullable<YieldOptions['onYield']>,
  fail: (error: unknown) => void,
): Caller['checkYields'] {
  return (values, arg) =>
    new Promise((resolve) => values.then(async (all) => resolve((await onYield([...all], arg)) === false)).catch(fail));
}

/** These are kept outside any session, because a remote function outlives runtimes. */
const groups = new WeakMap<Shippable, string>();
let groupCount = 0;
