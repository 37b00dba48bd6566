// The messages between an actor's callers, its executor and its runner. A caller is a driver, which calls for itself
// and for its workers, and numbers its calls. An actor knows a call by its serial, which is the call's place in the
// mailbox.

import type { CallOptions } from '../options/actor-options.js';
import type { Printed } from '../protocol/printed.js';
import type { InstancePlace } from '../worker/runner-context.js';

/** What a caller writes to an actor's mailbox. This is part of the stored format. */
export type ToActor =
  /** Starts each packet. The caller has read the replies of the first `seen` commits. */
  | { kind: 'from'; caller: string; seen: number }
  /**
   * Its values are the packed arguments and the values of their refs. `outlivesCaller` is set if the caller is a named
   * actor, which may sleep.
   */
  | ({ kind: 'call'; call: number; method?: string; outlivesCaller?: boolean } & CallOptions)
  | { kind: 'cancel'; call: number; isRecursive: boolean }
  /** A generator may yield this many more values. */
  | { kind: 'room'; call: number; allowed: number }
  /**
   * Dismisses the activation of this id, which then ends as soon as it is idle. With `dropsTasks`, its own tasks do not
   * keep it awake. The names are stored in mailboxes.
   */
  | { kind: 'rest'; activation: string; dropsTasks?: boolean };

/** Where a call ran, when it began by that worker's clock, and for how long it ran. */
export type CallTiming = [worker: string, date: number, ms: number];

/** What a commit replies to a caller. `holds` are the ids of the refs in the message's value. */
export type ToCaller =
  | { kind: 'result'; call: number; attempts: number; holds?: string[]; ran?: CallTiming }
  /** Its value is the error to reject with. */
  | { kind: 'failed'; call: number; ran?: CallTiming }
  /** `methods` gives the method for the item of each line. */
  | ({ kind: 'printed'; methods: Record<number, string | undefined> } & Printed)
  | { kind: 'generator' | 'room'; call: number }
  | { kind: 'yield'; call: number; holds: string[] }
  /** The refs that the state now holds. */
  | { kind: 'keeps'; holds: string[] };

/** The one item of an actor's runner. */
export interface ActorInit {
  place: InstancePlace;
  actor: { id: string; name?: string };
  isSequential: boolean;
  isDetachedActor: boolean;
  transient: readonly string[];
  /** The entries of the constructor's arguments, and of the state to go on from. */
  args: Buffer;
  state: Buffer | undefined;
  /** Save after every call, whatever that costs. */
  savesEach: boolean;
}

export type ToActorRunner =
  | { kind: 'run'; serial: number; method?: string; attempt: number }
  | { kind: 'stop'; serial: number }
  /** Start nothing more, save, and say so. */
  | { kind: 'leave' };

export type FromActorRunner =
  | { kind: 'started'; serial: number }
  /** Its outcome waits for the next save. */
  | { kind: 'ended'; serial: number }
  /** The runner has received `stop`. A call that was still queued will never start. */
  | { kind: 'stopping'; serial: number; wasQueued: boolean }
  /** The values are the outcomes of these calls, and then the state if that has changed. */
  | { kind: 'saved'; serials: number[]; holds: (string[] | 0)[]; keeps: string[]; hasLeft: boolean }
  /** The value is why the state cannot be saved after these calls, or why the instance could not be made. */
  | { kind: 'unsavable'; serials: number[] }
  | { kind: 'unconstructed' };

/** The serial that the constructor's own work goes by. */
export const CONSTRUCTOR = -1;

/** The most messages in one packet of calls, and so the step between the serials of one and the next. */
export const PACKET_MESSAGES = 4096;
