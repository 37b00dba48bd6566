import type { Calling, CapturedPlace, Program } from '../protocol/events.js';
import type { Message } from '../protocol/mail.js';
import type { Logs, OutputFd } from '../protocol/printed.js';

/** Items for a runner to work through. They are numbered from zero within the job. */
export interface Job {
  /** The arguments, as entries. */
  args: Buffer;
  calling: Calling;
  itemConcurrency: number;
  itemsPerRunner?: number;
  timeoutMs?: number;
  /** The time until the executor must stop, whatever is running. */
  remainingMs?: number;
  /** Which attempt this is for the items, from one. */
  itemAttempt: number;
  /** Starts the ids that the job makes, and is no other job's. */
  scope: string;
  /** Whether a checkpoint keeps the results. */
  isKept: boolean;
  /** Start no further item after this long, or once the outcomes are this large. The first item always starts. */
  budgetMs?: number;
  budgetBytes: number;
  /** Report every item as it starts, however quick the items are. */
  reportsEachItem: boolean;
}

/** What a runner says before it starts items, and when its job ends. */
export interface Report {
  /** No item from this number on has started, or will before the next report. */
  started: number;
  /** The items whose entries are in `outcomes`. A count means the next ones in order. */
  finished: number | number[];
  outcomes: Buffer;
  /** The time spent on the job so far. */
  busyMs: number;
  /** Earlier items left something running, which could be the cause if this process dies or blocks. */
  hasLeakedHandles: boolean;
  /** `retire`: the process must not be used again, as an item was abandoned while it ran or it has run enough. */
  end?: 'idle' | 'retire';
}

export interface JobListener {
  report(report: Report): void;
  message(message: Message): void;
  /** The runner died, and every report that it made has been delivered. `how` reads on from "the process". */
  died(how: string): void;
}

/** A process with a function loaded, or its stand-in in a simulation. */
export interface Runner {
  /** Whether it has run a job before. */
  readonly warm: boolean;
  run(job: Job, listener: JobListener): void;
  tell(message: Message): void;
  /** Ends the process and all that it started. The listener then hears that it died. */
  kill(): void;
}

export interface RunnerRequest {
  program: Program;
  captured?: string;
  capturedPlace?: CapturedPlace;
  /** Each run gets a fresh copy of the captured values, whatever an earlier one did to them. */
  attempt: { run: { id: string } };
  /** Where its code is, if that is not the usual place. */
  keyOf?(hash: string): string;
  logs: Logs;
  /** Hears what the runner prints from now on, if `logs` is true. `item` is its number in the job. */
  onPrint(fd: OutputFd, item: number | undefined, bytes: Buffer): void;
  /** Hears how long it took, if a process had to be started. */
  onCold?(ms: number): void;
}

export interface Runners {
  /** Rejects with `LoadFailure` if the code throws as it loads, and with `DamagedData` if it does not read back. */
  acquire(request: RunnerRequest, stop: AbortSignal): Promise<Runner>;
  /** Keeps a runner warm. One that died or was killed is simply not given back. */
  release(runner: Runner): void;
  /** Resolves once what runners have written straight to their descriptors has been heard. */
  drain?(): Promise<void>;
}

export class LoadFailure extends Error {}
