import { ActorDiedError, describeThrown, SerializationError, TaskCancelledError } from '../../protocol/errors.js';
import { failureEntry } from '../../protocol/values/entries.js';
import { warnOfTrouble } from '../../protocol/warnings.js';
import { FAIR_SHARE } from '../../worker/batch-run.js';
import { type ActorSettings, isSerial } from '../options.js';
import type { Lease } from '../store/lease.js';
import type { QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';
import type { ExitReason, Incarnation } from './incarnation.js';
import type { CallOutcomes } from './outcomes.js';

/** An instance that cannot be made this many times running never will be, whatever `maxRestarts` allows. */
const MAKING_TRIES = 4;

/** The same for executors that vanish before any call has started. */
const MOST_LOSSES = 8;

/** A larger error would not fit in the lease row. */
const CAUSE_BYTES = 64 * 1024;

/** Decides who pays when a runner or an executor ends before its time: a call, the actor, or nobody. */
export class RestartPolicy {
  /** Set once the actor is dead. */
  death: Pick<Lease, 'reason' | 'cause'> | undefined;
  /** Set once it has to be found out which of several calls made the state unsavable. */
  savesEach = false;
  /** How many runners in a row have ended before their instance was made. */
  unmade = 0;
  readonly #settings: ActorSettings;
  readonly #committer: Committer;
  readonly #outcomes: CallOutcomes;
  readonly #counts: Pick<Lease, 'restarts' | 'crashes'>;

  constructor(settings: ActorSettings, { restarts, crashes }: Lease, committer: Committer, outcomes: CallOutcomes) {
    this.#settings = settings;
    this.#committer = committer;
    this.#outcomes = outcomes;
    this.#counts = { restarts, crashes };
  }

  /** The last executor vanished. `suspects` were running then, if it had recorded that. */
  afterLoss(losses: number, suspects: readonly QueuedCall[]): void {
    const how = 'vanished with its whole worker several times running, as when it uses up all the memory';
    if (suspects.length === 0 && losses >= MOST_LOSSES) this.die(`its process ${how}`);
    if (suspects.length === 0) return;
    // The takeover has been counted as a restart already.
    this.#counts.restarts--;
    this.#crash(`its process ${how}`, suspects);
  }

  afterIncarnation(incarnation: Incarnation, exitReason: ExitReason, hasState: boolean): void {
    if (incarnation.isMade) this.unmade = 0;
    else if (exitReason.kind === 'crashed' || exitReason.kind === 'unmade') this.unmade++;
    if (exitReason.kind === 'crashed') {
      const when = incarnation.isMade ? '' : hasState ? ' as its state was loaded' : ' in the constructor';
      this.#crash(
        `its process ${exitReason.how}${when}`,
        incarnation.running.map(({ call }) => call),
      );
    } else if (exitReason.kind === 'unmade') {
      const reason = `it could not be ${hasState ? 'restored' : 'created'}. ${describeThrown(exitReason.thrown)}`;
      if (hasState) this.#crash(reason, [], exitReason);
      else this.die(reason, exitReason);
    } else if (exitReason.kind === 'unsavable') this.#refuse(exitReason.calls, exitReason.thrown);
    else if (exitReason.kind === 'orphaned') {
      // Run again, one that never ends would block the actor for good, and nobody has the ref with which to cancel it.
      for (const { call } of incarnation.running) {
        if (!call.isKept)
          this.#outcomes.reject(
            call,
            new TaskCancelledError(
              `${this.#outcomes.nameOf(call)} was stopped and undone, as its script had gone quiet.`,
            ),
          );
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
      this.#outcomes.give(call, failureEntry({ kind: 'timeout', detail }));
    }
  }

  die(reason: string, cause?: { thrown: unknown }): void {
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
    if (this.unmade >= MAKING_TRIES) this.die(`${reason}. That happened ${MAKING_TRIES} times running`, cause);
    else if (counts.crashes >= maxRestarts)
      this.die(`${reason}. Its maxRestarts of ${maxRestarts} allows no further restart`, cause);
    else Object.assign(counts, { restarts: counts.restarts + 1, crashes: counts.crashes + 1 });
    this.#committer.note(counts);
    if (this.death !== undefined) return;
    for (const call of running) {
      if (++call.charges <= maxTaskRetries) continue;
      const message =
        `${this.#outcomes.nameOf(call)} failed, as the actor died during it: ${reason}. The actor goes on from its ` +
        `last saved state. Its maxTaskRetries of ${maxTaskRetries} lets this call run no more.`;
      this.#outcomes.reject(call, new ActorDiedError(message, { attempts: call.charges }));
    }
  }

  #refuse(calls: readonly QueuedCall[], thrown: unknown): void {
    const why =
      thrown instanceof SerializationError ? thrown.message : `saveState() failed: ${describeThrown(thrown)}.`;
    if (calls.length === 0) warnOfTrouble(`What an actor did between its calls was undone. ${why}`);
    if (calls.length > 1 && isSerial(this.#settings) && !this.savesEach) this.savesEach = true;
    else {
      for (const call of calls)
        this.#outcomes.reject(
          call,
          new SerializationError(
            `${this.#outcomes.nameOf(call)} was undone${isSerial(this.#settings) ? '' : ', with all the calls that overlapped it'}. ${why}`,
            { cause: thrown },
          ),
        );
    }
  }
}
