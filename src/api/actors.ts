// `actor`, the handles of actors, and the functions that find, inspect and end actors.

import { inspect } from 'node:util';
import { systemClock } from '../common/clock.js';
import { withoutOwnVariables } from '../common/environment.js';
import { quote } from '../common/errors.js';
import { warnOfExtra } from '../common/warnings.js';
import {
  type ActorConstructor,
  type ActorOptions,
  anActorName,
  type CallOptions,
  checkActorOptions,
  checkCallOptions,
  checkClass,
  settingsOf,
} from '../options/actor-options.js';
import { schedulingOf } from '../options/map-options.js';
import { checkValue, overlay, show } from '../options/rules.js';
import { type ActorAddress, type ActorInfo, describeActor, type MethodCall, nameOfCall } from '../protocol/actors.js';
import { newId } from '../protocol/addresses.js';
import { ACTOR_ADDRESS, actorAddressOf } from '../protocol/values/handles.js';
import { isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { learnName, plainNameOf } from '../shipping/names.js';
import { type Notes, withWrapperSpec } from '../shipping/wrapper-spec.js';
import { packCall } from '../tasks/messages.js';
import { currentSession } from './current-session.js';
import type { RemoteArgs, RemoteResult, TaskFunction } from './tasks.js';

/** What `actor` returns, from which actors are created. */
export interface ActorClass<Class extends ActorConstructor> {
  /** Creates an actor, and returns its handle at once. */
  remote(...args: RemoteArgs<ConstructorParameters<Class>>): ActorHandle<InstanceType<Class>>;
  /** A copy with these options laid over its own. */
  options(options: ActorOptions): ActorClass<Class>;
}

/**
 * Wraps a class so that its instances can live on workers, with durable state. Nothing is copied or sent until it is
 * used.
 *
 * @example
 * ```ts
 * const Counter = actor(class { count = 0; add(n: number) { return (this.count += n); } });
 * const counter = Counter.remote();
 * console.log(await counter.add.remote(5));
 * ```
 */
export function actor<Class extends ActorConstructor>(
  type: Class | ModuleFunction<Class>,
  options?: ActorOptions,
): ActorClass<Class>;
export function actor(type: unknown, options: ActorOptions = {}): object {
  warnOfExtra('actor', arguments, 2);
  if (!isModuleFunction(type)) checkClass(type);
  checkActorOptions('actor', options);
  return makeActorClass(type as Shippable, { ...options });
}

/**
 * A worker also calls this to make a captured actor class again. There, `options` is filled in only after this returns.
 */
export function makeActorClass(type: Shippable, options: ActorOptions, notes: Notes = {}): object {
  learnName(type, notes.name);
  const plain = (): never => {
    throw new TypeError('An actor is created with .remote(…), and not by a call or with `new`.');
  };
  // What is shipped is the function that serves the class's calls.
  const served = withWrapperSpec(
    Object.defineProperty(() => {}, 'name', { get: () => plainNameOf(type) }),
    type,
    () => ({
      maker: 'served',
      functions: [type],
      data: null,
    }),
  );
  const methods = {
    remote: (...args: unknown[]) => create(type, served, options, args),
    options(more: ActorOptions) {
      checkActorOptions('options', more);
      return makeActorClass(type, overlay(options, more), notes);
    },
  };
  return withWrapperSpec(Object.assign(plain, methods), type, () => ({
    maker: 'actor',
    functions: [type],
    data: withoutOwnVariables(options),
    notes: () => ({ name: plainNameOf(type) }),
    files: options,
  }));
}

function create(type: Shippable, served: Shippable, options: ActorOptions, args: readonly unknown[]): object {
  const { name, getIfExists, replicas = 1, memoryMb, resources, env, include, external, logs, events } = options;
  const settings = settingsOf(options);
  for (const [method] of typeof type === 'function' ? settings.methods : []) {
    if (!(method in (type as { prototype: object }).prototype))
      throw new TypeError(`The option \`methods\` names ${quote(method)}, but the class has no such method.`);
  }
  const client = currentSession().actors;
  const scheduling = schedulingOf('task', { env, include, external });
  // A class that has no name of its own gets that of its variable while the snapshot is taken.
  const send = client.snapshot(served, scheduling);
  const className = plainNameOf(type) ?? '';
  const address: ActorAddress = { id: getIfExists ? undefined : newId(systemClock.date()), name, className, replicas };
  const call = packCall(args, `the constructor of ${className || 'the actor'}`);
  send({ kind: 'create', address, settings, memoryMb, logs, events, resources: resources && { ...resources } }, call);
  return newHandle(address);
}

/** A method, as an actor's handle has it. */
export interface ActorMethod<F extends TaskFunction> {
  /** Sends a call, and returns its ref at once. */
  remote(...args: RemoteArgs<Parameters<F>>): RemoteResult<ReturnType<F>>;
  /** A copy of the method whose calls have these options. */
  options(options: CallOptions): ActorMethod<F>;
}

/**
 * Stands for an actor whose instance is a `T`. It is a value: pass it to tasks and other actors, or keep it in state.
 */
export type ActorHandle<T> = {
  readonly [Name in keyof T as T[Name] extends TaskFunction ? Name & string : never]: T[Name] extends TaskFunction
    ? ActorMethod<T[Name]>
    : never;
};

class Actor {
  readonly [ACTOR_ADDRESS]!: string;

  constructor(text: string) {
    Object.defineProperty(this, ACTOR_ADDRESS, { value: text, enumerable: true });
  }

  [inspect.custom](): string {
    return `[handle of the ${describeActor(JSON.parse(this[ACTOR_ADDRESS]))}]`;
  }
}

/** `await`, JSON and test libraries read these properties, and must not be given methods for them. */
const PROBES = /^(then|toJSON|asymmetricMatch|nodeType|\$\$typeof|@@.*)$/;

/** Only the actor knows its methods, as its class may be one that this process has never seen. */
function newHandle({ id, name, className, replicas, index }: ActorAddress): object {
  const address = { id, name, className, replicas, index };
  const methods = new Map<string, object>();
  return new Proxy(new Actor(JSON.stringify(address)), {
    get(target, method) {
      if (typeof method === 'symbol' || method in target || PROBES.test(method)) return Reflect.get(target, method);
      if (!methods.has(method)) methods.set(method, newMethod({ kind: 'call', address, method }));
      return methods.get(method);
    },
  });
}

export function reviveActor(address: string): object {
  return newHandle(JSON.parse(address));
}

function newMethod(call: MethodCall): object {
  const name = nameOfCall(call.address, call.method);
  const plain = (): never => {
    throw new TypeError(`${name} runs in the actor. Call it as handle.${call.method}.remote(…).`);
  };
  return Object.assign(plain, {
    remote: (...args: unknown[]) => currentSession().actors.call(call, packCall(args, name)).ref,
    options(options: CallOptions) {
      checkCallOptions('options', options);
      return newMethod(overlay(call, { ...call, ...options }));
    },
  });
}

function addressOf(caller: string, handle: unknown): ActorAddress {
  const text = actorAddressOf(handle);
  if (text !== undefined) return JSON.parse(text);
  const hint = handle instanceof Promise ? ' Await it first.' : '';
  throw new TypeError(`${caller}: expected an actor's handle, but got ${show(handle)}.${hint}`);
}

/**
 * Gives a handle for each replica of an actor, whose calls go only to that replica.
 *
 * @example
 * ```ts
 * await Promise.all(replicasOf(model).map((replica) => replica.load.remote(weights)));
 * ```
 */
export function replicasOf<Handle extends object>(handle: Handle): Handle[] {
  const address = addressOf('replicasOf', handle);
  if (address.index !== undefined || address.replicas === 1) return [handle];
  return Array.from({ length: address.replicas }, (_, index) => newHandle({ ...address, index }) as Handle);
}

/** The instance of a class that is not known. */
export type AnyActor = Record<string, TaskFunction>;

/** The handle for the type of an instance, or for `typeof` what `actor()` returned. */
export type HandleOf<T> = T extends ActorClass<infer Class> ? ActorHandle<InstanceType<Class>> : ActorHandle<T>;

/**
 * Resolves to the handle of a named actor, whichever process created it.
 *
 * @throws `FanrayError` if no actor has the name.
 *
 * @example
 * ```ts
 * const counter = await getActor<typeof Counter>('visits');
 * ```
 */
export async function getActor<T = AnyActor>(name: string): Promise<HandleOf<T>> {
  warnOfExtra('getActor', arguments, 1);
  checkValue('getActor: the name', name, anActorName);
  return newHandle((await currentSession().actors.administer({ kind: 'find', name })) as ActorAddress) as HandleOf<T>;
}

/**
 * Ends an actor and all its replicas for good, deletes its state and frees its name. Its calls reject with an
 * `ActorDiedError`.
 *
 * @example
 * ```ts
 * await kill(counter);
 * ```
 */
export async function kill(handle: object): Promise<void> {
  warnOfExtra('kill', arguments, 1);
  await currentSession().actors.administer({ kind: 'kill', address: addressOf('kill', handle) });
}

/**
 * Lists the named actors, the unnamed ones of this driver, and those of other drivers that are awake. Each replica has
 * an entry.
 *
 * @example
 * ```ts
 * for (const { name, state } of await listActors()) console.log(name, state);
 * ```
 */
export async function listActors(): Promise<ActorInfo[]> {
  warnOfExtra('listActors', arguments, 0);
  return (await currentSession().actors.administer({ kind: 'list' })) as ActorInfo[];
}

/**
 * Reads an actor's last saved state without waking it. The state outlasts any death of the actor but that by `kill`.
 *
 * @example
 * ```ts
 * const { count } = await savedState<{ count: number }>(counter);
 * ```
 */
export async function savedState<State = unknown>(handle: object): Promise<State> {
  warnOfExtra('savedState', arguments, 1);
  return (await currentSession().actors.administer({
    kind: 'state',
    address: addressOf('savedState', handle),
  })) as State;
}
