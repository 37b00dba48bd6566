import { inspect } from 'node:util';
import { describeActor } from '../protocol/actors.js';
import { ACTOR_ADDRESS, actorAddressOf, actorHandles } from '../protocol/values/handles.js';
import { overlay, show } from '../runtime/option-rules.js';
import { packCall } from '../tasks/packing.js';
import type { RemoteArgs, RemoteResult, TaskFunction } from '../tasks/remote.js';
import { type Address, currentActorClient, type MethodCall, nameOfCall } from './client.js';
import { type CallOptions, checkCallOptions } from './options.js';

export interface ActorMethod<F extends TaskFunction> {
  /** Sends a call, and returns its ref at once. */
  remote(...args: RemoteArgs<Parameters<F>>): RemoteResult<ReturnType<F>>;
  options(options: CallOptions): ActorMethod<F>;
}

/** Stands for an actor whose instance is a `T`. It is a value: pass it to tasks and other actors, or keep it in state. */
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

/** Asked for by `await`, JSON and test libraries, which must not take them for methods. */
const PROBES = /^(then|toJSON|asymmetricMatch|nodeType|\$\$typeof|@@.*)$/;

/** Only the actor knows its methods, as its class may be one that this process has never seen. */
export function newHandle({ id, name, className, replicas, index }: Address): object {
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

actorHandles.revive = (text) => newHandle(JSON.parse(text));

function newMethod(invocation: MethodCall): object {
  const name = nameOfCall(invocation);
  const plain = (): never => {
    throw new TypeError(`${name} runs in the actor. Call it as handle.${invocation.method}.remote(…).`);
  };
  return Object.assign(plain, {
    remote: (...args: unknown[]) => currentActorClient().call(invocation, packCall(args, name)).ref,
    options(options: CallOptions) {
      checkCallOptions('options', options);
      return newMethod(overlay(invocation, { ...invocation, ...options }));
    },
  });
}

export function addressOf(caller: string, handle: unknown): Address {
  const text = actorAddressOf(handle);
  if (text !== undefined) return JSON.parse(text);
  const hint = handle instanceof Promise ? ' Await it first.' : '';
  throw new TypeError(`${caller}: expected an actor's handle, but got ${show(handle)}.${hint}`);
}

/** A handle for each replica, whose calls go only to that one. */
export function replicasOf<Handle extends object>(handle: Handle): Handle[] {
  const address = addressOf('replicasOf', handle);
  if (address.index !== undefined || address.replicas === 1) return [handle];
  return Array.from({ length: address.replicas }, (_, index) => newHandle({ ...address, index }) as Handle);
}
