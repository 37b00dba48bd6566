// What an executor and its runner say to each other, and the frames in which they say it.
import type { RunnerOptions } from '../options/map-options.js';
import type { AttemptAddress } from '../protocol/addresses.js';
import { lengthOf, type PayloadRef } from '../protocol/blob.js';
import type { Calling, Program } from '../protocol/events.js';
import type { Grant } from '../protocol/grants.js';
import type { Message, MessageHead } from '../protocol/messages.js';
import type { Logs, OutputFd } from '../protocol/printed.js';
import type { HeedsStatus } from '../protocol/refusals.js';
import type { Usage } from '../protocol/usage.js';
import type { Spooled } from './spool.js';

/** Items for a runner to work through. They are numbered from zero within the assignment. */
export interface Assignment {
  /** The arguments, as entries. */
  args: readonly Buffer[];
  options: RunnerOptions;
  calling: Calling;
  itemConcurrency: number;
  itemsPerRunner?: number;
  /** The time until the executor must stop, whatever is running. */
  remainingMs?: number;
  /** Which attempt this is for the items, from one. */
  itemAttempt: number;
  /** The ids that the items make start with this, which no other assignment has. */
  idPrefix: string;
  /** Whether a checkpoint keeps the results. */
  isCheckpointed: boolean;
  /** No further item starts after this long, or once the outcomes are this large. The first item always starts. */
  handBackAfterMs?: number;
  handBackAfterBytes: number;
  /** Whether the runner reports each item as it starts, however quick the items are. */
  reportsEachItem: boolean;
  /** Under a grant the items start in any order, and are numbered in the order in which they do. */
  grant?: Grant;
  heedsStatus?: HeedsStatus;
}

/** What a runner reports before it starts items, and when its assignment ends. */
export interface RunnerReport {
  /** No item from this number on has started, or will before the next report. */
  started: number;
  /** The items whose entries are in `outcomes`. A count means the next ones in order. */
  finished: number | number[];
  outcomes: Buffer;
  /** The time spent on the assignment so far. */
  busyMs: number;
  /** In the last report, how much of that the process spent computing, if any item was awaited. */
  cpuMs?: number;
  /** Under a grant, the place among the arguments of the item that is about to start. */
  admitted?: number;
  /** Earlier items left something running, which could be the cause if this process dies or blocks. */
  hasLeakedHandles: boolean;
  /** Nothing waits for this report, so the executor may get it as late as the next one or its next `catchUp`. */
  canWait?: boolean;
  /**
   * With `retire`, the process must not be used again, because an item was abandoned while it ran or it has run enough
   * items.
   */
  end?: 'idle' | 'retire';
}

export interface AssignmentListener {
  report(report: RunnerReport): void;
  message(message: Message): void;
  /**
   * The runner died, and every report that it made has been delivered. `how` follows the words "the process" in
   * messages.
   */
  died(how: string): void;
}

/** A process with a function loaded, or its stand-in in a simulation. */
export interface Runner {
  /** Whether the runner has run an assignment before. */
  readonly warm: boolean;
  run(assignment: Assignment, listener: AssignmentListener): void;
  send(message: Message): void;
  /** Delivers the reports that could wait. */
  catchUp?(): void;
  /** Ends the process and all that it started. The listener then hears that it died. */
  kill(): void;
}

export interface RunnerRequest {
  program: Program;
  captured?: string;
  capturedPayload?: PayloadRef;
  /** Each execution gets a fresh copy of the captured values, whatever an earlier one did to them. */
  attempt: AttemptAddress;
  /** Gives the key of a blob of code, where that is not the usual one. */
  keyOf?(hash: string): string;
  logs: Logs;
  /** Is given what the runner prints from now on, if `logs` is true. `item` is a number within the assignment. */
  onPrint(fd: OutputFd, item: number | undefined, bytes: Buffer): void;
  /** Is given the time that it took to start a process, if one had to be started. */
  onCold?(ms: number): void;
}

export interface Runners {
  /** Rejects with `LoadFailure` if the code throws as it loads, and with `DamagedData` if it does not read back. */
  acquire(request: RunnerRequest, stop: AbortSignal): Promise<Runner>;
  /** Keeps a runner warm. One that died or was killed is simply not given back. */
  release(runner: Runner): void;
  /** Resolves once all that runners have written straight to their file descriptors has been read. */
  drain?(): Promise<void>;
}

export class LoadFailure extends Error {}

/** Where a runner's code is, and what makes its process look like the script's own. */
export interface Surroundings extends Pick<Program, 'argv' | 'withheld'> {
  bundlePath: string;
  /** The folder that stands for the program's root. */
  root: string;
  /** The folder that stands in for the script's files, on a worker that does not have them. */
  standIn?: string;
}

// An executor and its runner talk in frames: two 32-bit lengths, a JSON header, then a body of raw bytes.
const PREFIX_BYTES = 8;

/** The runner's file descriptors. The standard three are left to the user's code. */
export const ASSIGNMENTS_FD = 3;
export const REPORTS_FD = 4;
export const SPOOL_FD = 5;
export const REPORT_LOG_FD = 6;

/** The body of the frame holds the values of the message. */
type MessageFrame = { kind: 'message'; head: MessageHead; spooled?: Spooled };

/**
 * The body of `load` is the captured values, and the body of `assignment` is the arguments. `factory` is code that a
 * worker has shipped. If the script has set-up, the body of `load` ends with `setupBytes` of the values that the set-up
 * needs. With `spooled`, the body is in the spool and not in the frame.
 */
export type ToRunner =
  | ({ kind: 'surroundings'; hasSpool: boolean; hasReportLog: boolean } & Surroundings)
  | { kind: 'close' }
  | { kind: 'load'; factory?: string; setupBytes?: number }
  | ({ kind: 'assignment'; spooled?: Spooled } & Omit<Assignment, 'args'>)
  | MessageFrame;

/** The body of `report` is the outcomes. `failed` explains a load that threw, or an exit that is about to follow. */
export type FromRunner =
  | { kind: 'loaded' }
  /** The runner holds something that should be closed before it ends. */
  | { kind: 'closable' }
  /** The body is what was written. */
  | { kind: 'print'; fd: OutputFd; item?: number }
  /** The requests that fanray has made in the runner, to read the user's buckets. */
  | { kind: 'used'; usage: Usage }
  | { kind: 'failed'; message: string }
  | ({ kind: 'report'; spooled?: Spooled } & Omit<RunnerReport, 'outcomes'>)
  | MessageFrame;

/** A runner numbers its frames from zero, as they take two ways. */
export type NumberedFrame = FromRunner & { nth: number };

/** Gives a frame in pieces, so that a large body is not copied. */
export function encodeFrame(header: ToRunner | NumberedFrame, body: readonly Buffer[] = []): Buffer[] {
  const json = JSON.stringify(header);
  const headerBytes = Buffer.byteLength(json);
  const bodyBytes = lengthOf(body);
  const isSmall = bodyBytes < 16_384;
  const head = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes + (isSmall ? bodyBytes : 0));
  head.writeUInt32LE(headerBytes, 0);
  head.writeUInt32LE(bodyBytes, 4);
  let at = PREFIX_BYTES + head.write(json, PREFIX_BYTES);
  if (!isSmall) return [head, ...body];
  for (const piece of body) at += piece.copy(head, at);
  return [head];
}

/** Returns a function to feed a stream's chunks to. It calls `onFrame` for each frame that they complete. */
export function frameReader<Header>(onFrame: (header: Header, body: Buffer) => void): (chunk: Buffer) => void {
  // A frame that spans chunks is gathered in one buffer of its final size, so that it is never held twice.
  let partial: Buffer | undefined;
  let filled = 0;
  const deliver = (frame: Buffer): void => {
    const bodyAt = PREFIX_BYTES + frame.readUInt32LE(0);
    onFrame(JSON.parse(frame.toString('utf8', PREFIX_BYTES, bodyAt)), frame.subarray(bodyAt));
  };
  const read = (chunk: Buffer): void => {
    let rest = chunk;
    while (rest.length > 0) {
      if (partial === undefined) {
        const length = rest.length < PREFIX_BYTES ? PREFIX_BYTES : frameLength(rest);
        if (length <= rest.length) {
          deliver(rest.subarray(0, length));
          rest = rest.subarray(length);
          continue;
        }
        partial = Buffer.allocUnsafe(length);
        filled = 0;
      }
      const copied = rest.copy(partial, filled);
      filled += copied;
      rest = rest.subarray(copied);
      if (filled < partial.length) return;
      const gathered = partial;
      partial = undefined;
      // This is a whole frame, or a prefix that now tells the frame's length.
      read(gathered);
    }
  };
  return read;
}

function frameLength(frame: Buffer): number {
  return PREFIX_BYTES + frame.readUInt32LE(0) + frame.readUInt32LE(4);
}
