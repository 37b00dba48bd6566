import type { Registration } from '../protocol/actors.js';
import { quote } from '../protocol/errors.js';
import type { Shippable } from '../shipping/from-module.js';
import type { RefTarget } from '../tasks/object-ref.js';
import type { SchedulingOptions } from '../tasks/scheduling-options.js';
import { currentSession, type PackedCall } from '../tasks/session.js';
import type { ActorSettings, CallOptions } from './options.js';

/** All that a handle is. Its JSON is part of the stored format, as state may hold handles. */
export interface Address {
  /** Absent where it stands for whichever actor has the name. */
  id?: string;
  name?: string;
  className: string;
  replicas: number;
  /** Given where it stands for one replica. */
  index?: number;
}

/** An actor, or one replica of it, as `listActors` describes it. */
export interface ActorInfo {
  id: string;
  /** The name of its class. */
  class: string;
  name: string | undefined;
  state: 'awake' | 'asleep' | 'dead';
  /** How often it has been restarted after a crash. */
  restarts: number;
  /** Why it is dead. */
  reason: string | undefined;
}

export interface Creation extends Pick<Registration, 'memoryMb' | 'resources' | 'logs' | 'events'> {
  kind: 'create';
  address: Address;
  settings: ActorSettings;
}

export interface MethodCall extends CallOptions {
  kind: 'call';
  address: Address;
  /** Without one, it only waits until the constructor has run. */
  method?: string;
}

export type AdminRequest =
  { kind: 'find'; name: string } | { kind: 'kill' | 'state'; address: Partial<Address> } | { kind: 'list' };

/** All that the public functions need. The driver does it itself, and a worker asks the driver. */
export interface ActorClient {
  /** Takes the copy of a class, and throws if it cannot go. Returns the way to create an actor of it. */
  copy(served: Shippable, scheduling: SchedulingOptions): (creation: Creation, args: PackedCall) => void;
  call(invocation: MethodCall, args: PackedCall): RefTarget;
  administer(adminRequest: AdminRequest): Promise<unknown>;
}

export function currentActorClient(): ActorClient {
  return currentSession().actorService as ActorClient;
}

/** How messages call a method, at the start of a sentence. */
export function nameOfCall({
  address,
  method = 'constructor',
}: {
  address: Pick<Address, 'className'>;
  method?: string;
}): string {
  return `${quote(`${address.className || 'actor'}.${method}`).slice(1, -1)}()`;
}
