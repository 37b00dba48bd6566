import { readEntry } from '../../protocol/values/entries.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { Referent } from '../../tasks/object-ref.js';
import type { Call } from '../../tasks/session.js';
import type { Terms } from '../../tasks/terms.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { Creation, Desk, Inquiry, Invocation } from '../desk.js';
import { isCallToSelf, watchSelfCall } from './self-call.js';

/** Actors inside a runner. The driver calls them on its behalf. */
export class WorkerDesk implements Desk {
  readonly #session: WorkerSession;

  constructor(session: WorkerSession) {
    this.#session = session;
  }

  copy(served: Shippable, terms: Terms): (creation: Creation, args: Call) => void {
    const code = this.#session.sendCode(served);
    return (creation, args) => void this.#session.refer(creation, args, { code, terms });
  }

  call(invocation: Invocation, args: Call): Referent {
    const referent = this.#session.refer(invocation, args) as Referent;
    const { line } = this.#session.channel;
    if (isCallToSelf(invocation, line))
      this.#session.watchWaits(referent, (waiting) => watchSelfCall(waiting, invocation, line));
    return referent;
  }

  async consult(request: Inquiry): Promise<unknown> {
    const { values } = await this.#session.channel.ask('consult', { request });
    return readEntry(values[0] as Buffer, 0, this.#session.revive);
  }
}
