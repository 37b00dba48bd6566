// Starts a runner as a child process, talks to it in frames, and says how it died.

import { type ChildProcess, spawn } from 'node:child_process';
import { rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { borrowBuffer } from '../common/buffer-pool.js';
import { systemClock, Timer, waitAtMost } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';
import { hasShell, workerSpawnOptions } from '../common/platform.js';
import { killGroup } from '../common/process.js';
import { clearTimeout, setTimeout } from '../common/timers.js';
import { CLOSE_MS, cleanUpAfterExit } from '../common/watchdog.js';
import type { Message } from '../protocol/messages.js';
import { STDERR, STDOUT } from '../protocol/printed.js';
import type { Meter } from '../protocol/usage.js';
import { splitEntries } from '../protocol/values/entries.js';
import { ReportLogReader } from './report-log.js';
import {
  ASSIGNMENTS_FD,
  type Assignment,
  type AssignmentListener,
  encodeFrame,
  type FromRunner,
  frameReader,
  LoadFailure,
  type NumberedFrame,
  REPORTS_FD,
  type Runner,
  type RunnerRequest,
  type Surroundings,
  type ToRunner,
} from './runner.js';
import { KEPT_SPOOL_BYTES, Spool, type Spooled } from './spool.js';

const LOAD_SECONDS = 60;

/** After an exit, how long to wait for the last reports if some stray process still holds the pipe open. */
const DRAIN_MS = 1000;

/** A shell would drop, change or complain of these variables, so they are set only after it has run. */
const HIDDEN_FROM_SHELL = /\W|^\d|^(LC_\w+|LANG|PS\d|IFS|OPTIND|RANDOM|SECONDS|LINENO|PPID|BASH\w*)$/;

interface Command {
  file: string;
  args: string[];
  env: NodeJS.ProcessEnv;
}

export interface NodeCommand {
  args: string[];
  cwd: string;
  env: NodeJS.ProcessEnv;
}

export interface Launch extends NodeCommand {
  /** The process's own temporary folder, which is removed when it ends. Such a process leaves no core dump either. */
  tempFolder?: string;
  /** Empty files, for the spool and for the log of reports. */
  spoolFd?: number;
  logFd?: number;
  /** Counts the requests that the process makes to AWS. Without it they are free. */
  meter?: Meter;
  /** Whether this process may end while the runner lives. */
  isBackground?: boolean;
}

/** A child process that runs user code, in a process group of its own. */
export class RunnerProcess implements Runner {
  warm = false;
  /** Whether the process holds something that should be closed before it ends. */
  isClosable = false;
  alive = true;
  /** The execution whose captured values the function was made with, if it captured any. */
  madeFor: string | undefined;
  onPrint: RunnerRequest['onPrint'] | undefined;
  readonly #child: ChildProcess;
  readonly #spool: Spool | undefined;
  readonly #log: ReportLogReader | undefined;
  readonly #meter: Meter | undefined;
  #unwatch: (() => void) | undefined;
  /** Where the next outcomes go. Those of one assignment lie one after another, so that joining them copies nothing. */
  #outcomeRoom: Buffer | undefined;
  #expectedBytes = 0;
  #listener: AssignmentListener | undefined;
  #loading: { resolve(): void; reject(error: Error): void } | undefined;
  #reportedFailure: string | undefined;
  #death: string | undefined;

  constructor({ args, cwd, env, tempFolder, spoolFd, logFd, meter, isBackground }: Launch) {
    const plain = { file: process.execPath, args, env };
    const command = tempFolder === undefined || !hasShell() ? plain : withoutCoreDump(plain);
    const child = spawn(command.file, command.args, {
      cwd,
      env: command.env,
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe', spoolFd ?? 'ignore', logFd ?? 'ignore'],
      ...workerSpawnOptions(),
    });
    this.#child = child;
    this.#spool = spoolFd === undefined ? undefined : new Spool(spoolFd);
    const receive = (header: FromRunner, body: Buffer): void => this.#receive(header, body);
    const log = logFd === undefined ? undefined : new ReportLogReader(logFd, receive);
    this.#log = log;
    this.#meter = meter;
    this.#watch();
    if (isBackground) for (const handle of [child, ...((child.stdio ?? []) as (Socket | null)[])]) handle?.unref();
    child.on('error', (error) => this.#died(`could not start (${error.message})`));
    child.on('exit', (code, signal) => {
      this.kill();
      if (tempFolder !== undefined) removeFolder(tempFolder);
      const died = (): void => {
        this.catchUp();
        this.#died(describeExit(code, signal));
      };
      const timer = setTimeout(died, DRAIN_MS);
      child.on('close', () => {
        clearTimeout(timer);
        died();
      });
    });
    for (const fd of [STDOUT, STDERR, ASSIGNMENTS_FD] as const) child.stdio?.[fd]?.on('error', () => {});
    const readFrames = frameReader<NumberedFrame>(log ? (header, body) => log.fromPipe(header, body) : receive);
    const onData = (chunk: Buffer): void => this.#reading(() => readFrames(chunk));
    child.stdio?.[REPORTS_FD]?.on('error', () => {}).on('data', onData);
  }

  /** Gives the process its program, once. What it has printed until now has waited in the pipes. */
  begin(surroundings: Surroundings): void {
    for (const fd of [STDOUT, STDERR] as const)
      this.#child.stdio?.[fd]?.on('data', (bytes: Buffer) => this.onPrint?.(fd, undefined, bytes));
    const files = { hasSpool: this.#spool !== undefined, hasReportLog: this.#log !== undefined };
    this.#send({ kind: 'surroundings', ...surroundings, ...files }, []);
  }

  /** Makes the function from the bundle and the sections of its captured blob. */
  async load([captured, factory, setup]: readonly Buffer[], stop: AbortSignal): Promise<void> {
    const giveUp = (): void => this.#loading?.reject(new LoadFailure(`it was still loading after ${LOAD_SECONDS} s`));
    // The seconds are counted one by one, so that time in which this process is blocked or asleep counts as one.
    const timer = new Timer(systemClock);
    const countDown = (left: number): void => (left === 0 ? giveUp() : timer.set(1000, () => countDown(left - 1)));
    countDown(LOAD_SECONDS);
    stop.addEventListener('abort', giveUp);
    try {
      await new Promise<void>((resolve, reject) => {
        this.#loading = { resolve, reject };
        if (this.#death !== undefined) reject(new LoadFailure(`the process ${this.#death}`));
        else if (stop.aborted) giveUp();
        else
          this.#send(
            { kind: 'load', factory: factory?.toString(), setupBytes: setup?.length },
            captured && [captured, ...(setup ? [setup] : [])],
          );
      });
    } catch (error) {
      this.kill();
      throw error;
    } finally {
      this.#loading = undefined;
      timer.clear();
      stop.removeEventListener('abort', giveUp);
    }
  }

  run({ args, ...assignment }: Assignment, listener: AssignmentListener): void {
    if (this.#death !== undefined) {
      listener.died(this.#death);
      return;
    }
    this.#listener = listener;
    if (this.isClosable) this.#watch();
    this.#spool?.rewind();
    const spooled = this.#spool?.write(args);
    this.#expectedBytes = Math.min(spooled?.[1] ?? 0, KEPT_SPOOL_BYTES);
    this.#send({ kind: 'assignment', ...assignment, spooled }, spooled ? [] : args);
  }

  send({ head, values }: Message): void {
    if (this.alive) this.#send({ kind: 'message', head }, values);
  }

  catchUp(): void {
    if (this.#listener !== undefined && this.#death === undefined) this.#reading(() => this.#log?.catchUp());
  }

  /** Ends an idle runner, after it has closed what `perWorker` made in it. */
  async end(): Promise<void> {
    if (this.alive && this.isClosable) {
      this.#send({ kind: 'close' }, []);
      await waitAtMost(systemClock, CLOSE_MS, new Promise((resolve) => this.#child.once('exit', resolve)));
    }
    this.kill();
  }

  kill(): void {
    if (!this.alive) return;
    this.alive = false;
    killGroup(this.#child);
    this.#unwatch?.();
  }

  /** If this process ends, a runner is killed at once, unless it is idle and has something to close. */
  #watch(): void {
    const { pid } = this.#child;
    const before = this.#unwatch;
    const mayClose = this.isClosable && this.#listener === undefined;
    if (pid !== undefined && this.alive) this.#unwatch = cleanUpAfterExit({ group: pid, mayClose });
    before?.();
  }

  #send(header: ToRunner, body: readonly Buffer[] | undefined): void {
    for (const piece of encodeFrame(header, body))
      (this.#child.stdio?.[ASSIGNMENTS_FD] as Socket | undefined)?.write(piece);
  }

  #reading(read: () => void): void {
    try {
      read();
    } catch (error) {
      // This may be the script's own process, which the error would end.
      this.#died(`sent what could not be read (${describeThrown(error)})`);
    }
  }

  #receive(header: FromRunner, body: Buffer): void {
    if (header.kind === 'loaded') this.#loading?.resolve();
    else if (header.kind === 'print') this.onPrint?.(header.fd, header.item, body);
    else if (header.kind === 'closable') {
      this.isClosable = true;
      this.#watch();
    } else if (header.kind === 'used') this.#meter?.add(header.usage);
    else if (header.kind === 'message') {
      const { head, spooled } = header;
      const bytes = spooled && this.#spool?.read(spooled, Buffer.allocUnsafe(spooled[1]));
      this.#listener?.message({ head, values: splitEntries(bytes ?? body) });
    } else if (header.kind === 'failed') {
      this.#reportedFailure = header.message;
      this.#loading?.reject(new LoadFailure(header.message));
    } else {
      const listener = this.#listener;
      const outcomes = this.#placeOutcomes(header.spooled, body);
      if (header.end !== undefined) {
        this.#listener = undefined;
        this.#outcomeRoom = undefined;
        this.#spool?.trim();
        this.#log?.clear();
        this.warm = true;
        if (this.isClosable) this.#watch();
      }
      listener?.report({ ...header, outcomes });
    }
  }

  #placeOutcomes(spooled: Spooled | undefined, body: Buffer): Buffer {
    if (spooled === undefined && this.#expectedBytes === 0) return body;
    const length = spooled?.[1] ?? body.length;
    // Results tend to be about as large as their items.
    if (this.#outcomeRoom === undefined || this.#outcomeRoom.length < length)
      this.#outcomeRoom = borrowBuffer(Math.max(length, Math.ceil(1.25 * this.#expectedBytes)));
    const outcomes = this.#outcomeRoom.subarray(0, length);
    this.#outcomeRoom = this.#outcomeRoom.subarray(length);
    if (spooled === undefined) body.copy(outcomes);
    else this.#spool?.read(spooled, outcomes);
    return outcomes;
  }

  #died(how: string): void {
    if (this.#death !== undefined) return;
    this.#death = this.#reportedFailure ?? how;
    this.kill();
    for (const stream of this.#child.stdio ?? []) stream?.destroy();
    this.#spool?.close();
    this.#log?.close();
    this.#loading?.reject(new LoadFailure(`the process ${this.#death}`));
    this.#listener?.died(this.#death);
  }
}

/** A core dump is as large as the heap that overflowed, and would fill Lambda's temporary disk for good. */
function withoutCoreDump({ file, args, env }: Command): Command {
  const entries = Object.entries(env);
  const hidden = entries.filter(([name]) => HIDDEN_FROM_SHELL.test(name)).map(([name, text]) => `${name}=${text}`);
  const restoring = hidden.length > 0 ? ['/usr/bin/env', '--', ...hidden] : [];
  return {
    file: '/bin/sh',
    args: ['-c', 'ulimit -c 0; exec "$@"', 'sh', ...restoring, file, ...args],
    env: Object.fromEntries(entries.filter(([name]) => !HIDDEN_FROM_SHELL.test(name))),
  };
}

/** This is synchronous, as the next runner may need the room at once. */
function removeFolder(path: string): void {
  try {
    rmSync(path, { recursive: true, force: true, maxRetries: 3 });
  } catch {
    // What is left goes with the program's folder.
  }
}

function describeExit(code: number | null, signal: NodeJS.Signals | null): string {
  if (signal === 'SIGABRT' || code === 134) return 'aborted (SIGABRT), most likely because it ran out of memory';
  if (signal === 'SIGKILL') return 'was killed (SIGKILL), as the system does to one that runs out of memory';
  return signal === null ? `exited with code ${code}` : `was killed (${signal})`;
}
