// Decides what is charged when a runner or an executor ends before its time: a call, the actor, or nothing.

import { ActorDiedError, describeThrown, SerializationError, TaskCancelledError } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import { type ActorSettings, isSequential } from '../../options/actor-options.js';
import { failureEntry } from '../../protocol/values/entry-writer.js';
import { FAIR_SHARE } from '../../worker/invocation.js';
import type { Lease } from '../store/lease.js';
import type { QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';
import type { ExitReason, Incarnation } from './incarnation.js';

/** An actor dies if its instance cannot be made this many times in a row, whatever `maxRestarts` allows. */
const MAX_CONSTRUCTIONS = 4;

/** It also dies if this many executors in a row vanish before any call has started. */
const MAX_LOSSES = 8;

/** A larger error would not fit in the lease row. */
const CAUSE_BYTES = 64 * 1024;

export class RestartPolicy {
  /** Set once the actor is dead. */
  death: Pick<Lease, 'reason' | 'cause'> | undefined;
  /** Set once it has to be found out which of several calls made the state unsavable. */
  savesEach = false;
  /** How many runners in a row have ended before their instance was made. */
  unconstructed = 0;
  readonly #settings: ActorSettings;
  readonly #committer: Pick<Committer, 'update' | 'resolve' | 'reject' | 'nameOf'>;
  readonly #counts: Pick<Lease, 'restarts' | 'crashes'>;

  constructor(settings: ActorSettings, { restarts, crashes }: Lease, committer: Committer) {
    this.#settings = settings;
    this.#committer = committer;
    this.#counts = { restarts, crashes };
  }

  /** The last executor vanished. `suspects` were running then, if it had recorded that. */
  afterTakeover(losses: number, suspects: readonly QueuedCall[]): void {
    const how = 'vanished with its whole worker several times running, as when it uses up all the memory';
    if (suspects.length === 0 && losses >= MAX_LOSSES) this.#die(`its process ${how}`);
    if (suspects.length === 0) return;
    // The takeover has been counted as a restart already.
    this.#counts.restarts--;
    this.#crash(`its process ${how}`, suspects);
  }

  afterIncarnation(incarnation: Incarnation, exit: ExitReason, hasState: boolean): void {
    if (incarnation.isConstructed) this.unconstructed = 0;
    else if (exit.kind === 'crashed' || exit.kind === 'unconstructed') this.unconstructed++;
    if (exit.kind === 'crashed') {
      const when = incarnation.isConstructed ? '' : hasState ? ' as its state was loaded' : ' in the constructor';
      this.#crash(
        `its process ${exit.how}${when}`,
        incarnation.running.map(({ call }) => call),
      );
    } else if (exit.kind === 'unconstructed') {
      const reason = `it could not be ${hasState ? 'restored' : 'created'}. ${describeThrown(exit.thrown)}`;
      if (hasState) this.#crash(reason, [], exit);
      else this.#die(reason, exit);
    } else if (exit.kind === 'unsavable') this.#rejectUnsavable(exit.calls, exit.thrown);
    else if (exit.kind === 'orphaned') {
      // If such a call ran again and never ended, it would block the actor for good, as nobody has the ref to cancel it
      // with.
      for (const { call } of incarnation.running) {
        const message = `${this.#committer.nameOf(call)} was stopped and undone, as its script had gone quiet.`;
        if (!call.outlivesCaller) this.#committer.reject(call, new TaskCancelledError(message));
      }
    }
  }

  /** The function's time is up. A call that had its fair share would never finish, and any other runs again. */
  afterDeadline(incarnation: Incarnation, now: number, fullMs: number): void {
    for (const { call, startedAt = now } of incarnation.running) {
      if (now - startedAt < (call === incarnation.first ? FAIR_SHARE / 2 : FAIR_SHARE) * fullMs) continue;
      const detail =
        `ran for ${Math.round((now - startedAt) / 1000)} s, which is all that the Lambda function's timeout allows. ` +
        'Its changes to the state were undone. Deploy the stack with a longer `timeout`, or split the call';
      this.#committer.resolve(call, failureEntry({ kind: 'timeout', detail }));
    }
  }

  #die(reason: string, cause?: { thrown: unknown }): void {
    const entry = cause && failureEntry({ kind: 'throw', detail: cause.thrown });
    this.death ??= {
      reason: reason.slice(0, 4000),
      cause: entry && entry.length <= CAUSE_BYTES ? entry.toString('base64') : undefined,
    };
  }

  #crash(what: string, running: readonly QueuedCall[], cause?: { thrown: unknown }): void {
    const { maxRestarts, maxTaskRetries } = this.#settings;
    const counts = this.#counts;
    const reason = what.replace(/\.$/, '');
    if (this.unconstructed >= MAX_CONSTRUCTIONS)
      this.#die(`${reason}. That happened ${MAX_CONSTRUCTIONS} times running`, cause);
    else if (counts.crashes >= maxRestarts)
      this.#die(`${reason}. Its maxRestarts of ${maxRestarts} allows no further restart`, cause);
    else Object.assign(counts, { restarts: counts.restarts + 1, crashes: counts.crashes + 1 });
    this.#committer.update(counts);
    if (this.death !== undefined) return;
    for (const call of running) {
      if (++call.crashes <= maxTaskRetries) continue;
      const message =
        `${this.#committer.nameOf(call)} failed, as the actor died during it: ${reason}. The actor goes on from its ` +
        `last saved state. Its maxTaskRetries of ${maxTaskRetries} lets this call run no more.`;
      this.#committer.reject(call, new ActorDiedError(message, { attempts: call.crashes }));
    }
  }

  #rejectUnsavable(calls: readonly QueuedCall[], thrown: unknown): void {
    const why =
      thrown instanceof SerializationError ? thrown.message : `saveState() failed: ${describeThrown(thrown)}.`;
    if (calls.length === 0) warnOfTrouble(`What an actor did between its calls was undone. ${why}`);
    if (calls.length > 1 && isSequential(this.#settings) && !this.savesEach) {
      this.savesEach = true;
      return;
    }
    const others = isSequential(this.#settings) ? '' : ', with all the calls that overlapped it';
    for (const call of calls) {
      const message = `${this.#committer.nameOf(call)} was undone${others}. ${why}`;
      this.#committer.reject(call, new SerializationError(message, { cause: thrown }));
    }
  }
}
