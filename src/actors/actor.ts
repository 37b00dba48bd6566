import { newId } from '../protocol/addresses.js';
import { systemClock } from '../protocol/clock.js';
import { withoutOwnVariables } from '../protocol/environment.js';
import { quote } from '../protocol/errors.js';
import { warnOfExtra } from '../protocol/warnings.js';
import { overlay, show } from '../runtime/option-rules.js';
import { isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { learnName, plainNameOf } from '../shipping/names.js';
import { type Notes, withWrapperSpec } from '../shipping/wrapper-spec.js';
import { packCall } from '../tasks/packing.js';
import type { RemoteArgs } from '../tasks/remote.js';
import { schedulingOf } from '../tasks/scheduling-options.js';
import { type Address, currentActorClient } from './client.js';
import { type ActorHandle, newHandle } from './handle.js';
import { type ActorOptions, checkActorOptions, settingsOf } from './options.js';

/** Any class that can be made an actor. */
// biome-ignore lint/suspicious/noExplicitAny: only `any` lets parameters of every type be inferred.
export type ActorConstructor = new (...args: any[]) => object;

export interface ActorClass<Class extends ActorConstructor> {
  /** Creates an actor, and returns its handle at once. */
  remote(...args: RemoteArgs<ConstructorParameters<Class>>): ActorHandle<InstanceType<Class>>;
  /** A copy with these options laid over its own. */
  options(options: ActorOptions): ActorClass<Class>;
}

/** Makes a class one whose instances can live on workers, with durable state. Nothing is copied or sent until it is used. */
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

/** Refuses a class, or an instance's, that cannot be an actor. */
export function checkClass(type: unknown): asserts type is ActorConstructor {
  const prototype: unknown = typeof type === 'function' ? type.prototype : undefined;
  if (typeof prototype !== 'object' || prototype === null)
    throw new TypeError(`actor(Class): expected a class, or one from fromModule(), but got ${show(type)}.`);
  if ('then' in prototype)
    throw new TypeError('actor(Class): a method cannot be named `then`, as `await` would call it. Rename it.');
  if ('saveState' in prototype !== 'loadState' in prototype)
    throw new TypeError('actor(Class): saveState() and loadState(state) go together. Give it both, or neither.');
}

/** Also makes one again on a worker, where `options` is filled in only after this returns. */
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
  const client = currentActorClient();
  const scheduling = schedulingOf('task', { env, include, external }, {});
  // Taking the copy is what finds the name of a class that has only its variable's.
  const send = client.copy(served, scheduling);
  const className = plainNameOf(type) ?? '';
  const address: Address = { id: getIfExists ? undefined : newId(systemClock.date()), name, className, replicas };
  const call = packCall(args, `the constructor of ${className || 'the actor'}`);
  send({ kind: 'create', address, settings, memoryMb, logs, events, resources: resources && { ...resources } }, call);
  return newHandle(address);
}
