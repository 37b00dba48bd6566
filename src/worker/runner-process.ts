// Starts a runner as a child process, talks to it in frames, and says how it died.

import { type ChildProcess, spawn } from 'node:child_process';
import { rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { systemClock, waitAtMost } from '../common/clock.js';
import { hasShell, workerSpawnOptions } from '../common/platform.js';
import { startWatchdog } from '../common/process.js';
import type { Message } from '../protocol/messages.js';
import { STDERR, STDOUT } from '../protocol/printed.js';
import { processMeter } from '../protocol/usage.js';
import { splitEntries } from '../protocol/values/entries.js';
import {
  ASSIGNMENTS_FD,
  type Assignment,
  type AssignmentListener,
  encodeFrame,
  type FromRunner,
  frameReader,
  LoadFailure,
  REPORTS_FD,
  type Runner,
  type RunnerRequest,
  type Surroundings,
  type ToRunner,
} from './runner.js';

const LOAD_MS = 60_000;
const CLOSE_MS = 3000;

/** After an exit, how long to wait for the last reports if some stray process still holds the pipe open. */
const DRAIN_MS = 1000;

/** A shell would drop, change or complain of these variables, so they are set only after it has run. */
const HIDDEN_FROM_SHELL = /\W|^\d|^(LC_\w+|LANG|PS\d|IFS|OPTIND|RANDOM|SECONDS|LINENO|PPID|BASH\w*)$/;

interface Command {
  file: string;
  args: string[];
  env: NodeJS.ProcessEnv;
}

export interface Launch {
  /** Node's arguments. */
  args: string[];
  cwd: string;
  env: NodeJS.ProcessEnv;
  surroundings: Surroundings;
  /** The process's own temporary folder, which is removed when it ends. Such a process leaves no core dump either. */
  tempFolder?: string;
}

/** A child process that runs user code, in a process group of its own. */
export class RunnerProcess implements Runner {
  warm = false;
  alive = true;
  /** The execution whose captured values the function was made with, if it captured any. */
  madeFor: string | undefined;
  onPrint: RunnerRequest['onPrint'] | undefined;
  readonly #child: ChildProcess;
  readonly #watchdog: ChildProcess | undefined;
  #listener: AssignmentListener | undefined;
  #loading: { resolve(): void; reject(error: Error): void } | undefined;
  #reportedFailure: string | undefined;
  #death: string | undefined;
  #isClosable = false;

  constructor({ args, cwd, env, surroundings, tempFolder }: Launch) {
    const plain = { file: process.execPath, args, env };
    const command = tempFolder === undefined || !hasShell() ? plain : withoutCoreDump(plain);
    const child = spawn(command.file, command.args, {
      cwd,
      env: command.env,
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe'],
      ...workerSpawnOptions(),
    });
    this.#child = child;
    this.#watchdog = startWatchdog(child.pid);
    child.on('error', (error) => this.#died(`could not start (${error.message})`));
    child.on('exit', (code, signal) => {
      this.kill();
      if (tempFolder !== undefined) removeFolder(tempFolder);
      const died = (): void => this.#died(describeExit(code, signal));
      const timer = setTimeout(died, DRAIN_MS);
      child.on('close', () => {
        clearTimeout(timer);
        died();
      });
    });
    for (const fd of [STDOUT, STDERR] as const)
      child.stdio?.[fd]?.on('error', () => {}).on('data', (bytes: Buffer) => this.onPrint?.(fd, undefined, bytes));
    child.stdio?.[ASSIGNMENTS_FD]?.on('error', () => {});
    const onData = frameReader<FromRunner>((header, body) => this.#receive(header, body));
    child.stdio?.[REPORTS_FD]?.on('error', () => {}).on('data', onData);
    this.#send({ kind: 'surroundings', ...surroundings }, []);
  }

  /** Makes the function from the bundle and the sections of its captured blob. */
  async load([captured, factory, setup]: readonly Buffer[], stop: AbortSignal): Promise<void> {
    const giveUp = (): void => this.#loading?.reject(new LoadFailure(`it was still loading after ${LOAD_MS / 1000} s`));
    const timer = setTimeout(giveUp, LOAD_MS);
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
      clearTimeout(timer);
      stop.removeEventListener('abort', giveUp);
    }
  }

  run({ args, ...assignment }: Assignment, listener: AssignmentListener): void {
    if (this.#death !== undefined) {
      listener.died(this.#death);
      return;
    }
    this.#listener = listener;
    this.#send({ kind: 'assignment', ...assignment }, [args]);
  }

  send({ head, values }: Message): void {
    if (this.alive) this.#send({ kind: 'message', head }, values);
  }

  /** Ends an idle runner, after it has closed what `perWorker` made in it. */
  async end(): Promise<void> {
    if (this.alive && this.#isClosable) {
      this.#send({ kind: 'close' }, []);
      await waitAtMost(systemClock, CLOSE_MS, new Promise((resolve) => this.#child.once('exit', resolve)));
    }
    this.kill();
  }

  kill(): void {
    if (!this.alive) return;
    this.alive = false;
    this.#watchdog?.kill('SIGKILL');
    if (this.#child.pid === undefined) return;
    try {
      process.kill(-this.#child.pid, 'SIGKILL');
    } catch {
      // The group is empty already, or the system has no groups.
      this.#child.kill('SIGKILL');
    }
  }

  #send(header: ToRunner, body: readonly Buffer[] | undefined): void {
    for (const piece of encodeFrame(header, body))
      (this.#child.stdio?.[ASSIGNMENTS_FD] as Socket | undefined)?.write(piece);
  }

  #receive(header: FromRunner, body: Buffer): void {
    if (header.kind === 'loaded') this.#loading?.resolve();
    else if (header.kind === 'print') this.onPrint?.(header.fd, header.item, body);
    else if (header.kind === 'closable') this.#isClosable = true;
    else if (header.kind === 'used') processMeter.add(header.usage);
    else if (header.kind === 'message') this.#listener?.message({ head: header.head, values: splitEntries(body) });
    else if (header.kind === 'failed') {
      this.#reportedFailure = header.message;
      this.#loading?.reject(new LoadFailure(header.message));
    } else {
      const listener = this.#listener;
      if (header.end !== undefined) {
        this.#listener = undefined;
        this.warm = true;
      }
      listener?.report({ ...header, outcomes: body });
    }
  }

  #died(how: string): void {
    if (this.#death !== undefined) return;
    this.#death = this.#reportedFailure ?? how;
    this.kill();
    for (const stream of this.#child.stdio ?? []) stream?.destroy();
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
