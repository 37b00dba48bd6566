import { AsyncLocalStorage } from 'node:async_hooks';
import { setMaxListeners } from 'node:events';
import { quote, TaskCancelledError } from '../../protocol/errors.js';
import type { Message } from '../../protocol/mail.js';
import { EntryWriter, failureEntry, readEntry } from '../../protocol/values/entries.js';
import type { UnserializableError } from '../../protocol/values/refusal.js';
import { toTree } from '../../protocol/values/to-tree.js';
import { nearestName } from '../../runtime/option-rules.js';
import { currentSession } from '../../tasks/session.js';
import { asTask } from '../../tasks/worker/calling.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { CallContextProvider } from '../../worker/runner-context.js';
import type { ActorConstructor } from '../actor.js';
import { type ActorInit, CONSTRUCTOR, type FromActorRunner, type ToActorRunner } from '../messages.js';
import { Saver } from './saver.js';
import { ActorInstance, refuseRefs, type Saved } from './state.js';

/** Between quick calls it looks at its pipe this often. */
const BREATHE_MS = 2;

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

/** It slows every promise, so only an actor whose calls overlap uses it. */
const overlapping = new AsyncLocalStorage<RunningCall>();

/** On a worker: the function whose one item is the life of an instance in this process. */
export function makeServed(type: unknown): (actorInit: ActorInit) => Promise<never> {
  return (actorInit) => new ActorLoop(type, currentSession() as WorkerSession, actorInit).serve();
}

/** Runs the calls that its executor sends: in turn if the actor is serial, and otherwise each as it comes. */
export class ActorLoop implements CallContextProvider {
  readonly #type: unknown;
  readonly #session: WorkerSession;
  readonly actorInit: ActorInit;
  readonly #queue = new Map<number, RunningCall>();
  readonly #running = new Map<number, RunningCall>();
  #current: RunningCall | undefined;
  #instance: ActorInstance | undefined;
  #saver: Saver | undefined;
  #isDraining = false;
  #isLeaving = false;

  constructor(type: unknown, session: WorkerSession, actorInit: ActorInit) {
    this.#type = type;
    this.#session = session;
    this.actorInit = actorInit;
  }

  /** Never settles: the executor ends the process. */
  async serve(): Promise<never> {
    const { channel, revive } = this.#session;
    const actorInit = this.actorInit;
    Object.assign(channel.runnerContext, { place: actorInit.place, callContext: this });
    const construct = async (): Promise<object> =>
      this.#invoke(
        new RunningCall({ serial: CONSTRUCTOR, attempt: 1 }, actorInit.args),
        (...args) => new (this.#type as ActorConstructor)(...args),
      ) as object;
    try {
      const saved = actorInit.state && (readEntry(actorInit.state, 0, revive) as Saved);
      const instance = await ActorInstance.make(this.#type, actorInit, saved, construct);
      this.#current = undefined;
      const saver = new Saver(instance, this.#session, actorInit);
      await saver.save();
      [this.#instance, this.#saver] = [instance, saver];
      void this.#drain();
    } catch (thrown) {
      this.#say({ kind: 'unmade' }, [failureEntry({ kind: 'throw', detail: thrown })]);
    }
    return new Promise(() => {});
  }

  current(): RunningCall | undefined {
    return this.actorInit.isSerial ? this.#current : overlapping.getStore();
  }

  hear(message: Message): void {
    const head = message.head as ToActorRunner;
    if (head.kind === 'run') this.#queue.set(head.serial, new RunningCall(head, message.values[0] as Buffer));
    else if (head.kind === 'leave') this.#isLeaving = true;
    else {
      this.#say({ kind: 'stopping', serial: head.serial, wasQueued: this.#queue.delete(head.serial) });
      this.#running.get(head.serial)?.controller.abort(new TaskCancelledError('It was cancelled.'));
    }
    void this.#drain();
  }

  async #drain(): Promise<void> {
    const saver = this.#saver;
    if (saver === undefined || this.#isDraining) return;
    this.#isDraining = true;
    const { clock } = this.#session.channel.runnerContext;
    let breathedAt = clock.now();
    do {
      for (const [serial, call] of this.#queue) {
        if (this.actorInit.isSerial) await saver.before(call.method);
        if (this.#isLeaving) break;
        if (!this.#queue.delete(serial)) continue;
        if (!this.actorInit.isSerial) {
          void this.#run(call, saver).then(() => saver.saveSoon());
          continue;
        }
        await this.#run(call, saver);
        if (clock.now() - breathedAt < BREATHE_MS) continue;
        if (saver.isCheap) await saver.flush();
        // Twice, as the first may come before the pipe is next looked at.
        await new Promise<void>((resolve) => clock.defer(() => clock.defer(resolve)));
        breathedAt = clock.now();
      }
      if (this.#isLeaving) await saver.save(true);
      else if (this.actorInit.isSerial) await saver.flush();
    } while (this.#queue.size > 0 && !this.#isLeaving);
    this.#isDraining = false;
    if (this.#isLeaving && !saver.hasLeft) void this.#drain();
  }

  async #run(call: RunningCall, saver: Saver): Promise<void> {
    const { item: serial, method } = call;
    const { clock } = this.#session.channel.runnerContext;
    const startedAt = clock.now();
    this.#running.set(serial, call);
    this.#say({ kind: 'started', serial });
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
    if (!this.actorInit.isSerial) return overlapping.run(call, run);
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
      if (this.actorInit.isLasting) toTree(value, refuseRefs);
      holds = this.#session.share(handles);
    });
    try {
      writer.value(value);
    } catch (refusal) {
      writer.failure({ kind: 'value', detail: (refusal as UnserializableError).message });
    }
    return { entry: writer.take(), holds };
  }

  #say(head: FromActorRunner, values?: Buffer[]): void {
    this.#session.channel.runnerContext.say(head, values);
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
