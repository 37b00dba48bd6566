import { HeldInput, type Source } from '../../map/input.js';
import type { InputReaderHooks } from '../../map/input-reader.js';
import { MapCall } from '../../map/map-call.js';
import { openPipeline } from '../../map/open-pipeline.js';
import type { MapOptions } from '../../map/options.js';
import { newId } from '../../protocol/addresses.js';
import type { Clock } from '../../protocol/clock.js';
import { FanrayError } from '../../protocol/errors.js';
import { classesNeedingBundles } from '../../protocol/values/classes.js';
import { readEntry, storedKeyOf } from '../../protocol/values/entries.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { Host } from '../../runtime/runtime.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { RefTarget, StreamReader } from '../object-ref.js';
import { packCall } from '../packing.js';
import type { SchedulingOptions } from '../scheduling-options.js';
import type { Packed, Session } from '../session.js';
import type { ActorService } from './actor-service.js';
import type { HandlerSession } from './handler-session.js';
import { type DriverObject, ObjectTable } from './objects.js';
import { Scheduler, type TaskSpec } from './scheduler.js';
import { ValueReader } from './stream-reader.js';
import type { StoreHost, Value } from './value-store.js';
import { WorkerRequestHandler } from './worker-request-handler.js';

export interface DriverParts extends Pick<StoreHost, 'collect'>, Pick<Session, 'secondParameterOf'> {
  host: Host;
  clock: Clock;
  makeActorService?(session: DriverSession): ActorService;
  /** Takes the copy of a function for a task, and throws if it cannot go. Equal copies should give the same spec. */
  taskSpec(fn: Shippable, scheduling: SchedulingOptions): TaskSpec;
  /** The same for a map, whose `ship` is what rejects. */
  mapSpec(fn: Shippable, scheduling: SchedulingOptions, options: MapOptions, source?: Source): TaskSpec;
}

/** Tasks, refs and maps in the script itself, for one runtime. */
export class DriverSession implements HandlerSession {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive = (id) => this.table.find(id).ref;
  readonly parts: DriverParts;
  readonly access: Session['access'];
  readonly secondParameterOf: Session['secondParameterOf'];
  readonly actorService: ActorService | undefined;

  constructor(parts: DriverParts) {
    const { clock } = parts;
    this.parts = parts;
    this.secondParameterOf = parts.secondParameterOf;
    this.access = parts.host.access;
    this.table = new ObjectTable(this, clock, newId(clock.date()));
    this.scheduler = new Scheduler({
      ...parts,
      table: this.table,
      answer: (engine) => (caller) => new WorkerRequestHandler(this, engine, caller),
    });
    this.actorService = parts.makeActorService?.(this);
  }

  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[]): DriverObject {
    const spec = this.parts.taskSpec(fn, scheduling);
    const before = classesNeedingBundles.size;
    const call = packCall(args, spec.name);
    const final = classesNeedingBundles.size === before ? spec : this.parts.taskSpec(fn, scheduling);
    return this.scheduler.submit(final, call, this.own(call.needs)).object;
  }

  put({ entry, holds }: Packed): DriverObject {
    return this.scheduler.put(entry, holds);
  }

  async get(refTargets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]> {
    const values = await this.#values(refTargets, timeoutMs);
    if (values.some(({ entry }) => storedKeyOf(entry) !== undefined))
      return Promise.all(values.map((value) => this.#decode(value)));
    return values.map(({ entry }) => readEntry(entry, 0, this.revive));
  }

  wait(refTargets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]> {
    return new Promise((resolve) => this.table.whenSome(this.own(refTargets), count, timeoutMs, resolve));
  }

  async cancel(refTarget: RefTarget, isRecursive: boolean): Promise<void> {
    await (refTarget as DriverObject).task?.cancel(undefined, isRecursive);
  }

  watch(refTarget: RefTarget, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined {
    const object = refTarget as DriverObject;
    const { task } = object;
    const tell = (): void => {
      const end = task?.end ?? object.outcome ?? {};
      if (!this.table.isMuted) onEnd('error' in end ? { error: end.error } : undefined);
    };
    if (task !== undefined && task.end === undefined) return task.watch(tell);
    tell();
    return undefined;
  }

  stream(refTarget: RefTarget): StreamReader {
    const reader = new ValueReader(refTarget as DriverObject);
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

  map(fn: Shippable, scheduling: SchedulingOptions, source: Source, options: MapOptions): MapCall {
    return this.mapOn(this.parts.mapSpec(fn, scheduling, options, source), source, options);
  }

  mapOn(spec: TaskSpec, source: Source, options: MapOptions): MapCall {
    const { host, clock } = this.parts;
    const input = new HeldInput(source);
    const open = openPipeline({
      host,
      name: spec.name,
      parent: spec.parent,
      input,
      options,
      ship: (engine) => engine.dispatcher.during(spec.ship(engine)),
      place: (engine) => ({ ...this.scheduler.place(engine, spec.scheduling, spec.depth, false), holds: spec.holds }),
      resolve: this.#resolver(options),
    });
    return new MapCall({ clock, input, options, open, revive: this.revive });
  }

  context(): never {
    throw new FanrayError('context() was called in the script. It is for a function that is running on a worker.');
  }

  groupOf(fn: Shippable): string {
    if (!groups.has(fn)) groups.set(fn, `function-${groupCount++}`);
    return groups.get(fn) as string;
  }

  /** A large value goes to the worker by way of its blob, unless the driver needs it too. */
  #resolver({ withArgs, checkpoint }: MapOptions): InputReaderHooks['resolve'] {
    return async (handle) => {
      const refTarget = handle as RefTarget;
      const value = (await this.#values([refTarget]))[0] as Value;
      const staysAway = storedKeyOf(value.entry) !== undefined && !withArgs && checkpoint === undefined;
      return staysAway ? { arg: refTarget.ref, entry: value.entry } : { arg: await this.#decode(value) };
    };
  }

  #values(refTargets: readonly RefTarget[], timeoutMs?: number): Promise<Value[]> {
    return new Promise((resolve, reject) =>
      this.table.whenAll(this.own(refTargets), timeoutMs, (outcome) =>
        'error' in outcome ? reject(outcome.error) : resolve(outcome.values),
      ),
    );
  }

  #decode(value: Value): Promise<unknown> {
    return this.scheduler.store.read(value, (entry) => readEntry(entry, 0, this.revive));
  }

  own(refTargets: readonly RefTarget[]): DriverObject[] {
    return refTargets.map((refTarget) =>
      refTarget.session === this ? (refTarget as DriverObject) : this.table.gone(),
    );
  }
}

/** Apart from any one runtime, as a remote function outlives them. */
const groups = new WeakMap<Shippable, string>();
let groupCount = 0;
