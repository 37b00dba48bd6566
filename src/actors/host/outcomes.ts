import type { Registration } from '../../protocol/actors.js';
import type { Clock } from '../../protocol/clock.js';
import { failureEntry } from '../../protocol/values/entries.js';
import { nameOfCall } from '../client.js';
import type { Ran } from '../messages.js';
import type { CallQueue, QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';
import type { LogRouter } from './log-router.js';

export interface CallOutcomesParts {
  actor: Registration;
  callQueue: CallQueue;
  committer: Committer;
  logRouter: LogRouter;
  clock: Clock;
  /** The executor's name on the timeline. */
  worker: string | undefined;
}

/** Gives each call its one outcome. The call leaves the queue as its outcome goes to the committer, so no commit has only one of the two. */
export class CallOutcomes {
  /** How many it has given. */
  count = 0;
  readonly #parts: CallOutcomesParts;

  constructor(parts: CallOutcomesParts) {
    this.#parts = parts;
  }

  nameOf({ method }: QueuedCall): string {
    return nameOfCall({ address: this.#parts.actor, method });
  }

  /** `entry` is what the method returned, or how it failed. */
  give(call: QueuedCall, entry: Buffer, holds?: string[]): void {
    if (this.#close(call))
      this.#parts.committer.tell(
        call.caller,
        { kind: 'result', call: call.call, attempts: call.charges + 1, holds, ran: this.#ran(call) },
        entry,
      );
  }

  /** Its ref rejects with this very error. */
  reject(call: QueuedCall, error: unknown): void {
    if (this.#close(call))
      this.#parts.committer.tell(
        call.caller,
        { kind: 'failed', call: call.call, ran: this.#ran(call) },
        failureEntry({ kind: 'throw', detail: error }),
      );
  }

  #ran({ method, startedAt, endedAt, events }: QueuedCall): Ran | undefined {
    const { actor, clock, worker } = this.#parts;
    if ((events ?? actor.events) === false) return undefined;
    if (worker === undefined || method === undefined || startedAt === undefined) return undefined;
    const now = clock.now();
    return [worker, Math.round(clock.date() - (now - startedAt)), Math.round((endedAt ?? now) - startedAt)];
  }

  #close(call: QueuedCall): boolean {
    if (call.isClosed) return false;
    this.#parts.logRouter.flush();
    this.#parts.callQueue.close(call);
    if (this.count++ === 0) this.#parts.committer.note({ losses: 0 });
    return true;
  }
}
