import { readEntry } from '../../protocol/values/entries.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { RefTarget } from '../../tasks/object-ref.js';
import type { SchedulingOptions } from '../../tasks/scheduling-options.js';
import type { PackedCall } from '../../tasks/session.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { ActorClient, AdminRequest, Creation, MethodCall } from '../client.js';
import { isCallToSelf, watchSelfCall } from './self-call.js';

/** Actors inside a runner. The driver calls them on its behalf. */
export class WorkerActorClient implements ActorClient {
  readonly #session: WorkerSession;

  constructor(session: WorkerSession) {
    this.#session = session;
  }

  copy(served: Shippable, scheduling: SchedulingOptions): (creation: Creation, args: PackedCall) => void {
    const code = this.#session.sendCode(served);
    return (creation, args) => void this.#session.refer(creation, args, { code, scheduling });
  }

  call(invocation: MethodCall, args: PackedCall): RefTarget {
    const refTarget = this.#session.refer(invocation, args) as RefTarget;
    const { runnerContext } = this.#session.channel;
    if (isCallToSelf(invocation, runnerContext))
      this.#session.watchWaits(refTarget, (waiting) => watchSelfCall(waiting, invocation, runnerContext));
    return refTarget;
  }

  async administer(request: AdminRequest): Promise<unknown> {
    const { values } = await this.#session.channel.ask('administer', { request });
    return readEntry(values[0] as Buffer, 0, this.#session.revive);
  }
}
