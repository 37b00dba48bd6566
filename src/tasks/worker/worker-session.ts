// The session inside a runner. A worker may freeze at any time and so can own nothing, and it sends all work to the
// driver.

import { byteCache } from '../../common/collections.js';
import { HeldInput, type InputSource } from '../../map/input.js';
import { MapCall } from '../../map/map-call.js';
import { type Demand, hasFunctions } from '../../options/limits.js';
import type { MapOptions, SchedulingOptions, YieldOptions } from '../../options/map-options.js';
import { sha256 } from '../../protocol/addresses.js';
import type { CodeBlob } from '../../protocol/archive.js';
import { LARGE_VALUE_BYTES } from '../../protocol/messages.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Handle, Revive } from '../../protocol/values/handles.js';
import type { Shippable } from '../../shipping/from-module.js';
import { nameOf } from '../../shipping/names.js';
import type { ItemFunction, RunnerHooks } from '../../worker/item-loop.js';
import type { Assignment } from '../../worker/runner.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import { pack, packCall } from '../messages.js';
import {
  type ActorClient,
  type Context,
  newObjectRef,
  type ObjectRef,
  type Packed,
  type PackedCall,
  type RefTarget,
  type Session,
  type StreamReader,
} from '../session.js';
import { asIndexed, asSpread, asTask, Channel } from './calling.js';
import { asChecked } from './checked-generator.js';
import { RemotePipeline } from './remote-pipeline.js';

/** How much of the driver's replies to keep, so that awaiting a ref again asks nothing. */
const KNOWN_BYTES = 16 * 2 ** 20;

/** Takes the snapshot of a function, and throws if it cannot be shipped. */
type ShipNested = (fn: Shippable) => { blob: CodeBlob; holds: readonly Handle[] };

type WaitWatcher = <T>(waiting: Promise<T>) => Promise<T>;

/** What a ref stands for on a worker, which knows only its id. */
class WorkerObject implements RefTarget {
  readonly session: Session;
  readonly ref: ObjectRef = newObjectRef(this);
  readonly name: () => string;

  constructor(session: Session, id: string) {
    this.session = session;
    this.name = () => id;
  }
}

export interface WorkerSessionParts extends Pick<Session, 'secondParameterOf'> {
  ship: ShipNested;
  makeActors(session: WorkerSession): ActorClient;
}

export class WorkerSession implements Session, RunnerHooks {
  readonly revive: Revive = (id) => this.#target(id).ref;
  readonly channel: Channel;
  readonly actors: ActorClient;
  readonly access = undefined;
  readonly secondParameterOf: Session['secondParameterOf'];
  readonly #context: RunnerContext;
  readonly #ship: ShipNested;
  readonly #known = byteCache(KNOWN_BYTES);
  /** The objects made here whose refs have been dropped, without ever having been inside a value. */
  readonly #dropped = new FinalizationRegistry<string>((id) => this.channel.notifyIfRunning({ kind: 'release', id }));
  readonly #watchers = new WeakMap<RefTarget, WaitWatcher>();
  /** The hashes of the functions that the present assignment has sent. */
  #sentCode = new Set<string>();

  constructor(context: RunnerContext, parts: WorkerSessionParts) {
    this.#context = context;
    this.channel = new Channel(context);
    this.#ship = parts.ship;
    this.secondParameterOf = parts.secondParameterOf;
    this.actors = parts.makeActors(this);
  }

  adapt(fn: ItemFunction, { calling, options }: Assignment): ItemFunction {
    this.#sentCode = new Set();
    const called = this.#calledAs(fn, calling);
    return options.isChecked ? asChecked(called, options.checkAt, this) : called;
  }

  #calledAs(fn: ItemFunction, calling: Assignment['calling']): ItemFunction {
    if (calling === 'item') return fn;
    if (calling === 'indexed') return asIndexed(fn, this);
    return calling === 'task' ? asTask(fn, this) : asSpread(fn);
  }

  readonly load = (value: unknown): Promise<unknown> => this.#context.load(value, this.revive);

  onHandles(item: number, handles: readonly Handle[]): void {
    this.channel.notify({ kind: 'holds', item, holds: this.share(handles) });
  }

  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[], demand?: Demand): RefTarget {
    const made = this.newTarget();
    const code = this.sendCode(fn);
    const call = packCall(args, nameOf(fn));
    this.channel.notify(
      { kind: 'submit', id: made.name(), code, scheduling, demand, ...this.shareCall(call) },
      call.entry,
    );
    return made;
  }

  /** Gives the ids of the refs in a call that is about to be sent. */
  shareCall({ needs, holds }: PackedCall): { needs: string[]; holds: string[] } {
    return { needs: idsOf(needs), holds: this.share(holds) };
  }

  /** Passes each wait for this ref that has no timeout through `watcher`. */
  watchWaits(target: RefTarget, watcher: WaitWatcher): void {
    this.#watchers.set(target, watcher);
  }

  put({ entry, holds }: Packed): RefTarget {
    const made = this.newTarget();
    this.channel.notify({ kind: 'put', id: made.name(), holds: this.share(holds) }, entry);
    if (entry.length <= LARGE_VALUE_BYTES) this.#known.set(made.name(), entry);
    return made;
  }

  async get(targets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]> {
    const ids = idsOf(targets);
    let entries: readonly (Buffer | undefined)[] = ids.map((id) => this.#known.get(id));
    if (entries.includes(undefined)) {
      entries = (await this.#watched(targets, timeoutMs, this.channel.request('get', { ids, timeoutMs }))).values;
      for (const [at, id] of ids.entries()) this.#known.set(id, Buffer.from(entries[at] as Buffer));
    }
    const values = await Promise.all(entries.map((entry) => this.#decode(entry as Buffer)));
    // The refs are used after the wait, so that none is released while its blob is being fetched.
    return targets.map((_, at) => values[at]);
  }

  async wait(targets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]> {
    return (await this.channel.request('wait', { ids: idsOf(targets), count, timeoutMs })).head.ready;
  }

  async cancel(target: RefTarget, isRecursive: boolean): Promise<void> {
    await this.channel.request('cancel', { id: target.name(), isRecursive });
  }

  watch(target: RefTarget, onEnd: (failure?: { error: unknown }) => void): void {
    this.channel.request('watch', { id: target.name() }).then(
      () => onEnd(),
      (error: unknown) => onEnd({ error }),
    );
  }

  stream(target: RefTarget): StreamReader {
    const channel = this.channel;
    return {
      read: async () => {
        const { values } = await channel.request('read', { id: target.name() });
        return values.length === 0 ? undefined : values.map((entry) => () => this.#decode(entry));
      },
      leave: () => channel.notifyIfRunning({ kind: 'leave-stream', id: target.name() }),
    };
  }

  map(fn: Shippable, scheduling: SchedulingOptions, source: InputSource, options: MapOptions & YieldOptions): MapCall {
    if (options.checkpoint !== undefined) {
      throw new TypeError(
        'A map that a worker calls cannot have a `checkpoint`. Give one to the map that the script calls.',
      );
    }
    if (options.onYield !== undefined)
      throw new TypeError(
        'A map that a worker calls cannot have `onYield`. Call it from the script, or read generator tasks.',
      );
    if (hasFunctions(options.limits))
      throw new TypeError(
        'A map that a worker calls cannot have `limits` with a `key` or a `weight`. Call it from the script, or use tasks.',
      );
    const { channel } = this;
    const id = this.#context.newId();
    const code = this.sendCode(fn);
    const input = new HeldInput(source);
    return new MapCall({
      input,
      clock: this.#context.clock,
      options,
      revive: this.revive,
      open: async (hooks) => () => {
        channel.notify({ kind: 'map', id, code, scheduling: { ...scheduling, total: options.total ?? input.length } });
        return new RemotePipeline({ ...hooks, id, input, options, channel, share: this.share });
      },
    });
  }

  context(): Context {
    const { assignment, deadline, clock, place, callContext } = this.#context;
    const { attempt, signal } = callContext?.current() ?? {
      attempt: assignment.itemAttempt,
      signal: this.#context.signal,
    };
    return { attempt, signal, remainingMs: () => Math.max(0, deadline - clock.now()), ...place };
  }

  /** Each worker makes its own copy of a module's functions, and only their text shows that they are the same. */
  groupOf(fn: Shippable): string {
    return sha256(String(fn));
  }

  /** Gives the ids of refs that are about to leave this process, which can then no longer tell when they are unused. */
  readonly share = (handles: readonly Handle[]): string[] => {
    for (const handle of handles) this.#dropped.unregister(handle);
    return idsOf(handles);
  };

  #watched<T>(targets: readonly RefTarget[], timeoutMs: number | undefined, waiting: Promise<T>): Promise<T> {
    const watched = timeoutMs === undefined ? targets.find((one) => this.#watchers.has(one)) : undefined;
    return watched === undefined ? waiting : (this.#watchers.get(watched) as WaitWatcher)(waiting);
  }

  #target(id: string): RefTarget {
    return new WorkerObject(this, id);
  }

  /** Makes the target of a new ref, and tells the driver once this process has dropped the ref. */
  newTarget(): RefTarget {
    const target = this.#target(this.#context.newId());
    this.#dropped.register(target, target.name(), target);
    return target;
  }

  /** Returns the id by which later messages name the function. */
  sendCode(fn: Shippable): string {
    const { blob, holds } = this.#ship(fn);
    const { hash: id } = blob;
    if (!this.#sentCode.has(id))
      this.channel.notify(
        { kind: 'code', id, name: nameOf(fn), holds: this.share(holds) },
        pack(blob.blob, nameOf(fn)).entry,
      );
    this.#sentCode.add(id);
    return id;
  }

  #decode(entry: Buffer): Promise<unknown> {
    return this.load(readEntry(entry, 0, this.revive));
  }
}

function idsOf(handles: readonly Handle[]): string[] {
  return handles.map((handle) => handle.name());
}
