import { HeldInput, type Source } from '../../map/input.js';
import { MapCall } from '../../map/map-call.js';
import type { MapOptions } from '../../map/options.js';
import { sha256 } from '../../protocol/addresses.js';
import type { CodeBlob } from '../../protocol/archive.js';
import { ByteCache } from '../../protocol/byte-cache.js';
import { LARGE_VALUE_BYTES } from '../../protocol/mail.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Handle, Revive } from '../../protocol/values/handles.js';
import type { Shippable } from '../../shipping/from-module.js';
import { nameOf } from '../../shipping/names.js';
import type { ItemFunction, RunnerHooks } from '../../worker/item-loop.js';
import type { Job } from '../../worker/runner.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import { newObjectRef, type ObjectRef, type RefTarget, type StreamReader } from '../object-ref.js';
import { pack, packCall } from '../packing.js';
import type { SchedulingOptions } from '../scheduling-options.js';
import type { Context, Packed, PackedCall, Session } from '../session.js';
import { asIndexed, asSpread, asTask } from './calling.js';
import { Channel } from './channel.js';
import { RemotePipeline } from './remote-pipeline.js';

/** How much of the driver's replies to keep, so that awaiting a ref again asks nothing. */
const KNOWN_BYTES = 16 * 2 ** 20;

/** Takes the copy of a function, and throws if it cannot go. Equal copies should be the same object. */
export type ShipNested = (fn: Shippable) => { blob: CodeBlob; holds: readonly Handle[] };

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

/** Tasks, refs and maps inside a runner. A worker can own nothing, so it all goes to the driver. */
export class WorkerSession implements Session, RunnerHooks {
  readonly revive: Revive = (id) => this.#refTarget(id).ref;
  readonly channel: Channel;
  readonly actorService: unknown;
  readonly access = undefined;
  secondParameterOf: Session['secondParameterOf'];
  readonly #runnerContext: RunnerContext;
  readonly #ship: ShipNested;
  readonly #known = new ByteCache(KNOWN_BYTES);
  /** The objects made here whose refs have been dropped, without ever having been inside a value. */
  readonly #dropped = new FinalizationRegistry<string>((id) => this.channel.mention({ kind: 'release', id }));
  readonly #watchers = new WeakMap<RefTarget, WaitWatcher>();
  /** The functions that the present job has sent, by hash. */
  #sentCode = new Set<string>();

  constructor(runnerContext: RunnerContext, ship: ShipNested, makeActorService?: (session: WorkerSession) => unknown) {
    this.#runnerContext = runnerContext;
    this.channel = new Channel(runnerContext);
    this.#ship = ship;
    this.actorService = makeActorService?.(this);
  }

  adapt(fn: ItemFunction, { calling }: Job): ItemFunction {
    this.#sentCode = new Set();
    if (calling === 'item') return fn;
    if (calling === 'indexed') return asIndexed(fn, this);
    return calling === 'task' ? asTask(fn, this) : asSpread(fn);
  }

  readonly load = (value: unknown): Promise<unknown> => this.#runnerContext.load(value, this.revive);

  onHandles(item: number, handles: readonly Handle[]): void {
    this.channel.say({ kind: 'holds', item, holds: this.share(handles) });
  }

  submit(fn: Shippable, scheduling: SchedulingOptions, args: readonly unknown[]): RefTarget {
    const made = this.#make();
    const code = this.sendCode(fn);
    const { entry, holds, needs } = packCall(args, nameOf(fn));
    this.channel.say(
      { kind: 'submit', id: made.name(), code, scheduling, needs: idsOf(needs), holds: this.share(holds) },
      entry,
    );
    return made;
  }

  /** Hands a request, with arguments, to the driver's actor service. Without `code` it starts work, and gives its ref. */
  refer(
    request: unknown,
    { entry, holds, needs }: PackedCall,
    code?: { code: string; scheduling: SchedulingOptions },
  ): RefTarget | undefined {
    const made = code ? undefined : this.#make();
    this.channel.say(
      { kind: 'annex', request, id: made?.name(), ...code, needs: idsOf(needs), holds: this.share(holds) },
      entry,
    );
    return made;
  }

  /** Has each endless wait for a ref pass through `watcher`. */
  watchWaits(refTarget: RefTarget, watcher: WaitWatcher): void {
    this.#watchers.set(refTarget, watcher);
  }

  put({ entry, holds }: Packed): RefTarget {
    const made = this.#make();
    this.channel.say({ kind: 'put', id: made.name(), holds: this.share(holds) }, entry);
    if (entry.length <= LARGE_VALUE_BYTES) this.#known.set(made.name(), entry);
    return made;
  }

  async get(refTargets: readonly RefTarget[], timeoutMs?: number): Promise<unknown[]> {
    const ids = idsOf(refTargets);
    let entries: readonly (Buffer | undefined)[] = ids.map((id) => this.#known.get(id));
    if (entries.includes(undefined)) {
      entries = (await this.#watched(refTargets, timeoutMs, this.channel.ask('get', { ids, timeoutMs }))).values;
      for (const [at, id] of ids.entries()) this.#known.set(id, Buffer.from(entries[at] as Buffer));
    }
    const values = await Promise.all(entries.map((entry) => this.#decode(entry as Buffer)));
    // The refs are used after the wait, so that none is released while its blob is being fetched.
    return refTargets.map((_, at) => values[at]);
  }

  async wait(refTargets: readonly RefTarget[], count: number, timeoutMs?: number): Promise<number[]> {
    return (await this.channel.ask('wait', { ids: idsOf(refTargets), count, timeoutMs })).head.ready;
  }

  async cancel(refTarget: RefTarget, isRecursive: boolean): Promise<void> {
    await this.channel.ask('cancel', { id: refTarget.name(), isRecursive });
  }

  watch(refTarget: RefTarget, onEnd: (failure?: { error: unknown }) => void): void {
    this.channel.ask('watch', { id: refTarget.name() }).then(
      () => onEnd(),
      (error: unknown) => onEnd({ error }),
    );
  }

  stream(refTarget: RefTarget): StreamReader {
    const channel = this.channel;
    return {
      read: async () => {
        const { values } = await channel.ask('read', { id: refTarget.name() });
        return values.length === 0 ? undefined : values.map((entry) => () => this.#decode(entry));
      },
      leave: () => channel.mention({ kind: 'leave-stream', id: refTarget.name() }),
    };
  }

  map(fn: Shippable, scheduling: SchedulingOptions, source: Source, options: MapOptions): MapCall {
    if (options.checkpoint !== undefined) {
      throw new TypeError(
        'A map that a worker calls cannot have a `checkpoint`. Give one to the map that the script calls.',
      );
    }
    const [channel, id, code] = [this.channel, this.#runnerContext.newId(), this.sendCode(fn)];
    const input = new HeldInput(source);
    return new MapCall({
      input,
      clock: this.#runnerContext.clock,
      options,
      revive: this.revive,
      open: async (hooks) => () => {
        channel.say({ kind: 'map', id, code, scheduling: { ...scheduling, total: options.total ?? input.length } });
        return new RemotePipeline({ ...hooks, id, input, options, channel, share: this.share });
      },
    });
  }

  context(): Context {
    const { job, deadline, clock, place, callContext } = this.#runnerContext;
    const { attempt, signal } = callContext?.current() ?? {
      attempt: job.itemAttempt,
      signal: this.#runnerContext.signal,
    };
    return { attempt, signal, remainingMs: () => Math.max(0, deadline - clock.now()), ...place };
  }

  /** Each worker makes its own copy of a module's functions, and only their text shows that they are the same. */
  groupOf(fn: Shippable): string {
    return sha256(String(fn));
  }

  /** Gives the ids of refs that are about to leave. This process can then no longer tell when they are of no more use. */
  readonly share = (handles: readonly Handle[]): string[] => {
    for (const handle of handles) this.#dropped.unregister(handle);
    return idsOf(handles);
  };

  #watched<T>(refTargets: readonly RefTarget[], timeoutMs: number | undefined, waiting: Promise<T>): Promise<T> {
    const watched = timeoutMs === undefined ? refTargets.find((one) => this.#watchers.has(one)) : undefined;
    return watched === undefined ? waiting : (this.#watchers.get(watched) as WaitWatcher)(waiting);
  }

  #refTarget(id: string): RefTarget {
    return new WorkerObject(this, id);
  }

  #make(): RefTarget {
    const refTarget = this.#refTarget(this.#runnerContext.newId());
    this.#dropped.register(refTarget, refTarget.name(), refTarget);
    return refTarget;
  }

  /** Returns the id by which later messages name the function. */
  sendCode(fn: Shippable): string {
    const { blob, holds } = this.#ship(fn);
    const { hash: id } = blob;
    if (!this.#sentCode.has(id))
      this.channel.say(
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
