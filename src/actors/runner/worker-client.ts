// The actor client inside a runner. The driver creates and calls actors on its behalf.

import { FanrayError } from '../../common/errors.js';
import { warn } from '../../common/warnings.js';
import type { SchedulingOptions } from '../../options/map-options.js';
import { type ActorCreation, type AdminRequest, type MethodCall, nameOfCall } from '../../protocol/actors.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { ActorClient, PackedCall, RefTarget } from '../../tasks/session.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import type { ActorLoop } from './actor-loop.js';

export class WorkerActorClient implements ActorClient {
  readonly #session: WorkerSession;

  constructor(session: WorkerSession) {
    this.#session = session;
  }

  snapshot(served: Shippable, scheduling: SchedulingOptions): (creation: ActorCreation, args: PackedCall) => void {
    const session = this.#session;
    const code = session.sendCode(served);
    return (creation, args) =>
      session.channel.notify(
        { kind: 'create-actor', creation, code, scheduling, ...session.shareCall(args) },
        args.entry,
      );
  }

  call(methodCall: MethodCall, args: PackedCall): RefTarget {
    const { channel } = this.#session;
    const { context } = channel;
    const target = this.#session.newTarget();
    channel.notify(
      { kind: 'call-actor', id: target.name(), call: methodCall, ...this.#session.shareCall(args) },
      args.entry,
    );
    if (isCallToSelf(methodCall, context))
      this.#session.watchWaits(target, (waiting) => watchSelfCall(waiting, methodCall, context));
    return target;
  }

  async administer(request: AdminRequest): Promise<unknown> {
    const { values } = await this.#session.channel.request('administer', { request });
    return readEntry(values[0] as Buffer, 0, this.#session.revive);
  }
}

const PATIENCE_MS = 1000;

/** What keeps a runner alive whatever its function does. */
const OWN_RESOURCES = /^(PipeWrap|TTYWrap)$/;

/** How many waits for a call to the actor itself are open. Each is one request to the driver. */
let watched = 0;

function isCallToSelf({ address }: MethodCall, { callContext, place }: RunnerContext): boolean {
  const { isSequential, actor } = (callContext as ActorLoop | undefined)?.init ?? {};
  if (!isSequential || actor === undefined) return false;
  const isSameActor = address.id === undefined ? address.name === actor.name : address.id === actor.id;
  return isSameActor && (address.index === undefined ? address.replicas === 1 : address.index === place.index);
}

/**
 * Watches a wait for a call to the actor itself, which cannot start until the waiting call has ended. A method may also
 * attach a callback to such a call and return. So the wait is rejected only when nothing else is left that could end
 * the method, and until then it draws a warning.
 */
function watchSelfCall<T>(waiting: Promise<T>, methodCall: MethodCall, context: RunnerContext): Promise<T> {
  const call = context.callContext?.current();
  if (call === undefined) return waiting;
  const message =
    `An actor waits for ${nameOfCall(methodCall.address, methodCall.method)} of itself, which cannot start until the waiting call has ended. ` +
    `Call this.${methodCall.method}() directly, do not await the call, or give the actor a \`maxConcurrency\` above 1.`;
  return new Promise((resolve, reject) => {
    const look = (): void => {
      if (context.callContext?.current() !== call) return;
      const isStuck =
        context.openRequests <= watched && process.getActiveResourcesInfo().every((kind) => OWN_RESOURCES.test(kind));
      if (isStuck) reject(Object.assign(new FanrayError(message), { code: 'FANRAY_SELF_CALL' }));
      else {
        warn({ code: 'FANRAY_SELF_CALL', message });
        cancel = context.clock.after(PATIENCE_MS, look, true);
      }
    };
    let cancel = context.clock.after(PATIENCE_MS, look, true);
    watched++;
    void waiting.then(resolve, reject).finally(() => {
      watched--;
      cancel();
    });
  });
}
