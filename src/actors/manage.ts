import { warnOfExtra } from '../protocol/warnings.js';
import { checkValue } from '../runtime/option-rules.js';
import type { TaskFunction } from '../tasks/remote.js';
import type { ActorClass } from './actor.js';
import { type ActorInfo, type Address, currentActorClient } from './client.js';
import { type ActorHandle, addressOf, newHandle } from './handle.js';
import { anActorName } from './options.js';

/** The instance of a class that is not known. */
export type AnyActor = Record<string, TaskFunction>;

/** The handle for the type of an instance, or for `typeof` what `actor()` returned. */
export type HandleOf<T> = T extends ActorClass<infer Class> ? ActorHandle<InstanceType<Class>> : ActorHandle<T>;

/** The handle of a named actor, whichever process created it. It rejects if there is none. */
export async function getActor<T = AnyActor>(name: string): Promise<HandleOf<T>> {
  warnOfExtra('getActor', arguments, 1);
  checkValue('getActor: the name', name, anActorName);
  return newHandle((await currentActorClient().administer({ kind: 'find', name })) as Address) as HandleOf<T>;
}

/** Ends an actor for good, with all its replicas, deletes its state and frees its name. Its calls reject. */
export async function kill(handle: object): Promise<void> {
  warnOfExtra('kill', arguments, 1);
  await currentActorClient().administer({ kind: 'kill', address: addressOf('kill', handle) });
}

/** The named actors, the unnamed ones of this driver, and those of others that are awake: one entry for each replica. */
export async function listActors(): Promise<ActorInfo[]> {
  warnOfExtra('listActors', arguments, 0);
  return (await currentActorClient().administer({ kind: 'list' })) as ActorInfo[];
}

/** An actor's last saved state, read without waking it. That outlasts any death but by `kill`. */
export async function savedState<State = unknown>(handle: object): Promise<State> {
  warnOfExtra('savedState', arguments, 1);
  return (await currentActorClient().administer({ kind: 'state', address: addressOf('savedState', handle) })) as State;
}
