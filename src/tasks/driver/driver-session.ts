import { HeldInput, type Source } from '../../map/input.js';
import type { IntakeHooks } from '../../map/intake.js';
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
import type { Referent, StreamReader } from '../object-ref.js';
import { packCall } from '../packing.js';
import type { Packed, Session } from '../session.js';
import type { Terms } from '../terms.js';
import type { Annex } from './annex.js';
import { Answerer } from './answerer.js';
import type { AnsweringSession } from './answering-session.js';
import { type DriverObject, ObjectTable } from './objects.js';
import { type Route, Scheduler } from './scheduler.js';
import { ValueReader } from './stream-reader.js';
import type { StoreHost, Value } from './value-store.js';

export interface DriverParts extends Pick<StoreHost, 'collect'>, Pick<Session, 'secondParameterOf'> {
  host: Host;
  clock: Clock;
  makeAnnex?(session: DriverSession): Annex;
  /** Takes the copy of a function for a task, and throws if it cannot go. Equal copies should give the same route. */
  taskRoute(fn: Shippable, terms: Terms): Route;
  /** The same for a map, whose `ship` is what rejects. */
  mapRoute(fn: Shippable, terms: Terms, options: MapOptions, source?: Source): Route;
}

/** Tasks, refs and maps in the script itself, for one runtime. */
export class DriverSession implements AnsweringSession {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive = (id) => this.table.find(id).ref;
  readonly parts: DriverParts;
  readonly access: Session['access'];
  readonly secondParameterOf: Session['secondParameterOf'];
  readonly annex: Annex | undefined;

  constructor(parts: DriverParts) {
    const { clock } = parts;
    this.parts = parts;
    this.secondParameterOf = parts.secondParameterOf;
    this.access = parts.host.access;
    this.table = new ObjectTable(this, clock, newId(clock.date()));
    this.scheduler = new Scheduler({
      ...parts,
      table: this.table,
      answer: (engine) => (caller) => new Answerer(this, engine, caller),
    });
    this.annex = parts.makeAnnex?.(this);
  }

  submit(fn: Shippable, terms: Terms, args: readonly unknown[]): DriverObject {
    const route = this.parts.taskRoute(fn, terms);
    const before = classesNeedingBundles.size;
    const call = packCall(args, route.name);
    const final = classesNeedingBundles.size === before ? route : this.parts.taskRoute(fn, terms);
    return this.scheduler.submit(final, call, this.own(call.needs)).object;
  }

  put({ entry, holds }: Packed): DriverObject {
    return this.scheduler.put(entry, holds);
  }

  async get(referents: readonly Referent[], timeoutMs?: number): Promise<unknown[]> {
    const values = await this.#values(referents, timeoutMs);
    if (values.some(({ entry }) => storedKeyOf(entry) !== undefined))
      return Promise.all(values.map((value) => this.#decode(value)));
    return values.map(({ entry }) => readEntry(entry, 0, this.revive));
  }

  wait(referents: readonly Referent[], count: number, timeoutMs?: number): Promise<number[]> {
    return new Promise((resolve) => this.table.whenSome(this.own(referents), count, timeoutMs, resolve));
  }

  async cancel(referent: Referent, isRecursive: boolean): Promise<void> {
    await (referent as DriverObject).task?.cancel(undefined, isRecursive);
  }

  watch(referent: Referent, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined {
    const object = referent as DriverObject;
    const { task } = object;
    const tell = (): void => {
      const end = task?.end ?? object.outcome ?? {};
      if (!this.table.isMuted) onEnd('error' in end ? { error: end.error } : undefined);
    };
    if (task !== undefined && task.end === undefined) return task.watch(tell);
    tell();
    return undefined;
  }

  stream(referent: Referent): StreamReader {
    const reader = new ValueReader(referent as DriverObject);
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

  map(fn: Shippable, terms: Terms, source: Source, options: MapOptions): MapCall {
    return this.mapOn(this.parts.mapRoute(fn, terms, options, source), source, options);
  }

  mapOn(route: Route, source: Source, options: MapOptions): MapCall {
    const { host, clock } = this.parts;
    const input = new HeldInput(source);
    const open = openPipeline({
      host,
      name: route.name,
      parent: route.parent,
      input,
      options,
      ship: (engine) => engine.dispatcher.during(route.ship(engine)),
      place: (engine) => ({ ...this.scheduler.place(engine, route.terms, route.depth, false), holds: route.holds }),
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
  #resolver({ withArgs, checkpoint }: MapOptions): IntakeHooks['resolve'] {
    return async (handle) => {
      const referent = handle as Referent;
      const value = (await this.#values([referent]))[0] as Value;
      const staysAway = storedKeyOf(value.entry) !== undefined && !withArgs && checkpoint === undefined;
      return staysAway ? { arg: referent.ref, entry: value.entry } : { arg: await this.#decode(value) };
    };
  }

  #values(referents: readonly Referent[], timeoutMs?: number): Promise<Value[]> {
    return new Promise((resolve, reject) =>
      this.table.whenAll(this.own(referents), timeoutMs, (outcome) =>
        'error' in outcome ? reject(outcome.error) : resolve(outcome.values),
      ),
    );
  }

  #decode(value: Value): Promise<unknown> {
    return this.scheduler.store.read(value, (entry) => readEntry(entry, 0, this.revive));
  }

  own(referents: readonly Referent[]): DriverObject[] {
    return referents.map((referent) => (referent.session === this ? (referent as DriverObject) : this.table.gone()));
  }
}

/** Apart from any one runtime, as a remote function outlives them. */
const groups = new WeakMap<Shippable, string>();
let groupCount = 0;
