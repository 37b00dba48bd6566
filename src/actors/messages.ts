import type { Printed } from '../protocol/printed.js';
import type { InstancePlace } from '../worker/runner-context.js';
import type { CallOptions } from './options.js';

// A caller is a driver, for itself and for its workers. It numbers its calls. An actor knows a call by its serial,
// which is its place in the mailbox.

/** What a caller writes to an actor's mailbox. This is part of the stored format. */
export type ToActor =
  /** Opens each packet. The caller has read the receipts of the first `seen` commits. */
  | { kind: 'from'; caller: string; seen: number }
  /** Its value is the packed arguments, and the values of their refs. It `isKept` if its caller is a named actor, which may sleep. */
  | ({ kind: 'call'; call: number; method?: string; isKept?: boolean } & CallOptions)
  | { kind: 'cancel'; call: number; isRecursive: boolean }
  /** A generator may yield this many more values. */
  | { kind: 'room'; call: number; allowed: number }
  /** The activation of this id should end as soon as it is idle. With `dropsTasks`, its own tasks do not keep it awake. */
  | { kind: 'rest'; stay: string; dropsTasks?: boolean };

/** Where a call ran, when it began by that worker's clock, and for how long. Absent if its events are off. */
export type Ran = [worker: string, date: number, ms: number];

/** What the receipt of a commit tells a caller. `holds` are the ids of the refs in the message's value. */
export type ToCaller =
  | { kind: 'result'; call: number; attempts: number; holds?: string[]; ran?: Ran }
  /** Its value is the error to reject with. */
  | { kind: 'failed'; call: number; ran?: Ran }
  /** `methods` are by the lines' items. */
  | ({ kind: 'printed'; methods: Record<number, string | undefined> } & Printed)
  | { kind: 'generator' | 'room'; call: number }
  | { kind: 'yield'; call: number; holds: string[] }
  /** The refs that the state now holds. */
  | { kind: 'keeps'; holds: string[] };

/** The one item of an actor's runner. */
export interface ActorInit {
  place: InstancePlace;
  actor: { id: string; name?: string };
  isSerial: boolean;
  isLasting: boolean;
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
  /** It has heard `stop`. A call that was still queued will never start. */
  | { kind: 'stopping'; serial: number; wasQueued: boolean }
  /** The values are the outcomes of these calls, and then the state if that has changed. */
  | { kind: 'saved'; serials: number[]; holds: (string[] | 0)[]; keeps: string[]; hasLeft: boolean }
  /** The value is why the state cannot be saved after these calls, or why the instance could not be made. */
  | { kind: 'unsavable'; serials: number[] }
  | { kind: 'unmade' };

/** The serial that the constructor's own work goes by. */
export const CONSTRUCTOR = -1;

/** The most messages in one packet of calls, and so the step between the serials of one and the next. */
export const PACKET_MESSAGES = 4096;
