// An actor inside its runner. It runs the calls that its executor sends, and hands over their outcomes with the state.

import { AsyncLocalStorage } from 'node:async_hooks';
import { setMaxListeners } from 'node:events';
import { quote, TaskCancelledError } from '../../common/errors.js';
import type { ActorConstructor } from '../../options/actor-options.js';
import { nearestName } from '../../options/rules.js';
import type { Message } from '../../protocol/messages.js';
import { readEntry } from '../../protocol/values/entries.js';
import { EntryWriter, failureEntry } from '../../protocol/values/entry-writer.js';
import { toTree } from '../../protocol/values/to-tree.js';
import type { UnserializableError } from '../../protocol/values/unserializable.js';
import { asTask } from '../../tasks/worker/calling.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { CallContextProvider } from '../../worker/runner-context.js';
import { type ActorInit, CONSTRUCTOR, type FromActorRunner, type ToActorRunner } from '../messages.js';
import { ActorInstance, refuseRefs, type Saved, type StateSnapshot } from './state.js';

/** Between quick calls, the runner reads its pipe this often. */
const YIELD_TO_IO_MS = 2;

class RunningCall {
  readonly item: number;
  readonly attempt: number;
  readonly method: string | undefined;
  readonly entry: Buffer;
  #controller: AbortController | undefined;

  constructor({ serial, attempt, method }: Omit<Extract<ToActorRunner, { kind: 'run' }>, 'kind'>, entry: Buffer) {
    this.item = serial;
    this.attempt = attempt;
    this.method = method;
    this.entry = entry;
  }

  get controller(): AbortController {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
    }
    return this.#controller;
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }
}

/** Async context slows every promise, so only an actor whose calls overlap uses it. */
const overlapping = new AsyncLocalStorage<RunningCall>();

/** Makes the function that a runner calls for an actor. Its one item lasts as long as the instance does. */
export function makeServed(session: WorkerSession, type: unknown): (init: ActorInit) => Promise<never> {
  return (init) => new ActorLoop(type, session, init).serve();
}

/** Runs the calls that its executor sends: in turn if the actor is serial, and otherwise each as it comes. */
export class ActorLoop implements CallContextProvider {
  readonly #type: unknown;
  readonly #session: WorkerSession;
  readonly init: ActorInit;
  readonly #queue = new Map<number, RunningCall>();
  readonly #running = new Map<number, RunningCall>();
  #current: RunningCall | undefined;
  #instance: ActorInstance | undefined;
  #saver: Saver | undefined;
  #isDraining = false;
  #isLeaving = false;

  constructor(type: unknown, session: WorkerSession, init: ActorInit) {
    this.#type = type;
    this.#session = session;
    this.init = init;
  }

  /** Never settles: the executor ends the process. */
  async serve(): Promise<never> {
    const { channel, revive } = this.#session;
    const init = this.init;
    Object.assign(channel.context, { place: init.place, callContext: this });
    const construct = async (): Promise<object> =>
      this.#invoke(
        new RunningCall({ serial: CONSTRUCTOR, attempt: 1 }, init.args),
        (...args) => new (this.#type as ActorConstructor)(...args),
      ) as object;
    try {
      const saved = init.state && (readEntry(init.state, 0, revive) as Saved);
      const instance = await ActorInstance.make(this.#type, init, saved, construct, channel.context);
      this.#current = undefined;
      const saver = new Saver(instance, this.#session, init);
      await saver.save();
      this.#instance = instance;
      this.#saver = saver;
      void this.#drain();
    } catch (thrown) {
      this.#notify({ kind: 'unconstructed' }, [failureEntry({ kind: 'throw', detail: thrown })]);
    }
    return new Promise(() => {});
  }

  current(): RunningCall | undefined {
    return this.init.isSequential ? this.#current : overlapping.getStore();
  }

  receive(message: Message): void {
    const head = message.head as ToActorRunner;
    if (head.kind === 'run') this.#queue.set(head.serial, new RunningCall(head, message.values[0] as Buffer));
    else if (head.kind === 'leave') this.#isLeaving = true;
    else {
      this.#notify({ kind: 'stopping', serial: head.serial, wasQueued: this.#queue.delete(head.serial) });
      this.#running.get(head.serial)?.controller.abort(new TaskCancelledError('It was cancelled.'));
    }
    void this.#drain();
  }

  async #drain(): Promise<void> {
    const saver = this.#saver;
    if (saver === undefined || this.#isDraining) return;
    this.#isDraining = true;
    const { clock } = this.#session.channel.context;
    let yieldedAt = clock.now();
    do {
      for (const [serial, call] of this.#queue) {
        if (this.init.isSequential) await saver.before(call.method);
        if (this.#isLeaving) break;
        if (!this.#queue.delete(serial)) continue;
        if (!this.init.isSequential) {
          void this.#run(call, saver).then(() => saver.saveSoon());
          continue;
        }
        await this.#run(call, saver);
        if (clock.now() - yieldedAt < YIELD_TO_IO_MS) continue;
        if (saver.isCheap) await saver.flush();
        // It waits twice, because the first turn may come before the pipe is next read.
        await new Promise<void>((resolve) => clock.defer(() => clock.defer(resolve)));
        yieldedAt = clock.now();
      }
      if (this.#isLeaving) await saver.save(true);
      else if (this.init.isSequential) await saver.flush();
    } while (this.#queue.size > 0 && !this.#isLeaving);
    this.#isDraining = false;
    if (this.#isLeaving && !saver.hasLeft) void this.#drain();
  }

  async #run(call: RunningCall, saver: Saver): Promise<void> {
    const { item: serial, method } = call;
    const { clock } = this.#session.channel.context;
    const startedAt = clock.now();
    this.#running.set(serial, call);
    this.#notify({ kind: 'started', serial });
    let outcome: { entry: Buffer; holds?: string[] };
    try {
      outcome = this.#encode(await this.#invoke(call, (...args) => this.#apply(method, args)));
    } catch (thrown) {
      outcome = { entry: failureEntry({ kind: 'throw', detail: thrown }) };
    }
    this.#current = undefined;
    this.#running.delete(serial);
    saver.add({ serial, method, ms: clock.now() - startedAt, ...outcome });
  }

  #invoke(call: RunningCall, fn: (...args: unknown[]) => unknown): unknown {
    const run = (): unknown => asTask(fn, this.#session)(readEntry(call.entry, 0, this.#session.revive));
    if (!this.init.isSequential) return overlapping.run(call, run);
    this.#current = call;
    return run();
  }

  #apply(name: string | undefined, args: unknown[]): unknown {
    if (name === undefined) return undefined;
    const { object } = this.#instance as ActorInstance;
    const method = Reflect.get(object, name);
    if (typeof method === 'function') return Reflect.apply(method, object, args);
    const names = methodNames(object);
    const nearest = names.length > 0 ? ` The nearest is \`${nearestName(name, names)}\`.` : '';
    throw new TypeError(`the actor has no method ${quote(name)}.${nearest}`);
  }

  #encode(value: unknown): { entry: Buffer; holds?: string[] } {
    let holds: string[] | undefined;
    const writer = new EntryWriter((handles) => {
      if (this.init.isDetachedActor) toTree(value, refuseRefs);
      holds = this.#session.share(handles);
    });
    try {
      writer.value(value);
    } catch (error) {
      writer.failure({ kind: 'value', detail: (error as UnserializableError).message });
    }
    return { entry: writer.take(), holds };
  }

  #notify(head: FromActorRunner, values?: Buffer[]): void {
    this.#session.channel.context.notify(head, values);
  }
}

function methodNames(object: object): string[] {
  const above = Object.getPrototypeOf(object);
  if (above === null) return [];
  const own = Object.entries(Object.getOwnPropertyDescriptors(object)).filter(
    ([, { value }]) => typeof value === 'function',
  );
  return [...own.map(([name]) => name).filter((name) => name !== 'constructor'), ...methodNames(above)];
}

/** State that takes less than this to save is saved after every call. */
const CHEAP_MS = 0.25;

/** Where saving takes longer, quick calls share a save until they have run for this many times as long as it takes. */
const SAVES_PER_GROUP = 8;

interface FinishedCall {
  serial: number;
  method: string | undefined;
  ms: number;
  entry: Buffer;
  holds?: string[];
}

/** Hands the outcomes of calls to the executor, each together with state that has its effects. */
class Saver {
  hasLeft = false;
  readonly #instance: ActorInstance;
  readonly #session: WorkerSession;
  readonly #savesEach: boolean;
  /** The longest that each method has taken. */
  readonly #longestMs = new Map<string | undefined, number>();
  readonly #finished: FinishedCall[] = [];
  /** How many of the finished calls the executor knows to have ended. */
  #reportedCount = 0;
  #last: Buffer | undefined;
  /**
   * The times of the last two saves. The shorter counts, as a pause of the garbage collector can make one seem long.
   */
  #costsMs = [0, 0];
  #savedAt = 0;
  #saving: Promise<void> | undefined;
  #isDue = false;

  constructor(instance: ActorInstance, session: WorkerSession, { state, savesEach }: ActorInit) {
    this.#instance = instance;
    this.#session = session;
    this.#last = state;
    this.#savesEach = savesEach;
  }

  get isCheap(): boolean {
    return this.#savesEach || this.#costMs < CHEAP_MS;
  }

  add(finished: FinishedCall): void {
    this.#finished.push(finished);
    this.#longestMs.set(finished.method, Math.max(finished.ms, this.#longestMs.get(finished.method) ?? 0));
  }

  /**
   * Nothing can be saved in the middle of a serial call. So the finished calls are saved first, unless the next call
   * will be quick.
   */
  before(method: string | undefined): Promise<void> | undefined {
    const budgetMs = SAVES_PER_GROUP * this.#costMs;
    const isQuick = (this.#longestMs.get(method) ?? Number.POSITIVE_INFINITY) < Math.max(budgetMs, 20);
    if (this.isCheap || !isQuick || this.#now() - this.#savedAt > budgetMs) return this.flush();
    this.#reportEnds();
    return undefined;
  }

  /** For calls that overlap. Those that finish together share a save that is not cheap. */
  saveSoon(): void {
    if (this.isCheap && this.#saving === undefined) return void this.flush();
    this.#reportEnds();
    if (this.#isDue) return;
    this.#isDue = true;
    this.#session.channel.context.clock.defer(async () => {
      await this.#saving;
      this.#isDue = false;
      await this.flush();
    });
  }

  flush(): Promise<void> | undefined {
    return this.#finished.length > 0 ? this.save() : undefined;
  }

  /** After a failure the executor ends this process, so the promise then never settles. */
  save(isLeaving = false): Promise<void> | undefined {
    if (this.#saving !== undefined) return this.#saving.then(() => this.save(isLeaving));
    const finished = this.#finished.splice(0);
    const startedAt = this.#now();
    this.#reportedCount = 0;
    const send = (snapshot: StateSnapshot): void => {
      this.#saving = undefined;
      this.#savedAt = this.#now();
      this.#costsMs = [this.#costsMs[1] as number, this.#savedAt - startedAt];
      this.hasLeft ||= isLeaving;
      this.#send(finished, snapshot);
    };
    const fail = (thrown: unknown): Promise<never> => {
      const serials = finished.map(({ serial }) => serial);
      this.#notify({ kind: 'unsavable', serials }, [failureEntry({ kind: 'throw', detail: thrown })]);
      return new Promise(() => {});
    };
    try {
      const snapshot = this.#instance.save();
      if (snapshot instanceof Promise) this.#saving = snapshot.then(send, fail);
      else send(snapshot);
    } catch (thrown) {
      this.#saving = fail(thrown);
    }
    return this.#saving;
  }

  get #costMs(): number {
    return Math.min(...this.#costsMs);
  }

  #send(finished: readonly FinishedCall[], { entry, handles }: StateSnapshot): void {
    const values = finished.map((one) => one.entry);
    if (!this.#last?.equals(entry)) values.push(entry);
    this.#last = entry;
    const serials = finished.map(({ serial }) => serial);
    const holds = finished.map((one) => one.holds ?? (0 as const));
    this.#notify({ kind: 'saved', serials, holds, keeps: this.#session.share(handles), hasLeft: this.hasLeft }, values);
  }

  /** Tells the executor which calls have ended, so that they are not blamed for a crash. */
  #reportEnds(): void {
    for (const { serial } of this.#finished.slice(this.#reportedCount)) this.#notify({ kind: 'ended', serial });
    this.#reportedCount = this.#finished.length;
  }

  #now(): number {
    return this.#session.channel.context.clock.now();
  }

  #notify(head: FromActorRunner, values?: Buffer[]): void {
    this.#session.channel.context.notify(head, values);
  }
}
