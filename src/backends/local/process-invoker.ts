// Invokes executors as child processes of the driver.

import { type ChildProcess, spawn } from 'node:child_process';
import { latestEnvironment } from '../../common/environment.js';
import { BackendError } from '../../common/errors.js';
import { workerSpawnOptions } from '../../common/platform.js';
import { clearTimeout, setTimeout } from '../../common/timers.js';
import { isDetached, leaseKey } from '../../protocol/actors.js';
import { attemptRowKey, channelPartition, isSameRow, type RowKey } from '../../protocol/addresses.js';
import type { WorkEvent } from '../../protocol/events.js';
import type { Invoker } from '../ports.js';

/** What a driver sends to one of its executor processes. `env` is the script's environment, if that has changed. */
export type ToExecutor =
  { kind: 'invoke'; event: WorkEvent; env?: Readonly<Record<string, string>> } | { kind: 'written'; key: RowKey };

/** What an executor process sends back. `error` is why it could not start, or could not record its batch. */
export type FromExecutor = { kind: 'ready' } | { kind: 'written'; key: RowKey } | { kind: 'ended'; error?: string };

/** A driver can see a completion record just before its executor says that it is free. This covers that gap. */
const WAIT_FOR_IDLE_MS = 20;

/** An executor that has had no work for this long ends, with its runners. */
export const IDLE_LIFE_MS = 60_000;

/** An executor gets only these variables at its start. The environment of its runners comes with the events. */
const MACHINE_VARIABLES =
  /^(PATH|HOME|TMPDIR|TEMP|TMP|(DY)?LD_LIBRARY_PATH|SystemRoot|USERPROFILE|ComSpec|PATHEXT|XDG_CACHE_HOME|NODE_DEBUG|NODE_DISABLE_COMPILE_CACHE)$/i;

interface PendingEvent {
  event: WorkEvent;
  onEnd?: (error?: Error) => void;
}

interface Executor {
  child: ChildProcess;
  exited: Promise<void>;
  ready: boolean;
  invocation?: PendingEvent;
  /** The environment that it was last sent. */
  env?: object;
  idleTimer?: NodeJS.Timeout;
}

/** Runs each event in an executor process of its own, as Lambda does, and keeps the processes warm. */
export class ProcessInvoker implements Invoker {
  readonly #command: string[];
  readonly #onWritten: (key: RowKey) => void;
  readonly #executors = new Set<Executor>();
  readonly #idle: Executor[] = [];
  readonly #waiting: PendingEvent[] = [];
  #spawnTimer: NodeJS.Timeout | undefined;

  /** `command` is the executor's script and its arguments. */
  constructor(command: string[], onWritten: (key: RowKey) => void) {
    this.#command = command;
    this.#onWritten = onWritten;
  }

  async invoke(event: WorkEvent, { onEnd }: Pick<PendingEvent, 'onEnd'> = {}): Promise<void> {
    // An executor that has never run a batch has no warm runner, so it is at the bottom of this stack.
    const executor = this.#idle.pop();
    if (executor !== undefined) return this.#start(executor, { event, onEnd });
    this.#waiting.push({ event, onEnd });
    const anyMayEnd = [...this.#executors].some(({ ready }) => ready);
    this.#spawnTimer ??= setTimeout(() => this.#spawnForWaiting(), anyMayEnd ? WAIT_FOR_IDLE_MS : 0);
  }

  /** Tells the executor that is concerned that the driver has written a row, such as a cancellation or a reply. */
  announceWrite(key: RowKey): void {
    for (const executor of this.#executors) {
      const event = executor.invocation?.event;
      if (event !== undefined && concerns(key, event)) send(executor, { kind: 'written', key });
    }
  }

  async close(): Promise<void> {
    clearTimeout(this.#spawnTimer);
    this.#waiting.length = 0;
    await Promise.all(
      [...this.#executors].map(async (executor) => {
        // An actor that outlives this driver may be in the middle of another's call, and ends by itself.
        const { event } = executor.invocation ?? {};
        if (event?.kind === 'actor' && isDetached(event.actor)) return this.#retire(executor);
        const lastResort = setTimeout(() => executor.child.kill('SIGKILL'), 5000);
        this.#retire(executor);
        await executor.exited;
        clearTimeout(lastResort);
      }),
    );
  }

  /** An event goes to whichever executor is free first, which may be a warm one while the new one is still starting. */
  #spawnForWaiting(): void {
    this.#spawnTimer = undefined;
    const starting = [...this.#executors].filter(({ ready }) => !ready).length;
    for (let needed = this.#waiting.length - starting; needed > 0; needed--) this.#spawn();
  }

  #spawn(): void {
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => MACHINE_VARIABLES.test(name)));
    // An executor ends by itself when the channel closes.
    const child = spawn(process.execPath, this.#command, {
      env,
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      ...workerSpawnOptions(),
    });
    const exited = new Promise<void>((resolve) => {
      const gone = (how: string): void => {
        const wasStarting = this.#executors.has(executor) && !executor.ready;
        this.#forget(executor);
        const failure =
          how === 'SIGKILL' ? undefined : new BackendError(`A local worker process could not start (${how}).`);
        if (wasStarting) this.#waiting.shift()?.onEnd?.(failure);
        executor.invocation?.onEnd?.();
        executor.invocation = undefined;
        resolve();
      };
      child.on('error', (error) => gone(`${error.message}; a lower concurrency may help`));
      child.on('exit', (code, signal) => gone(signal ?? `exit code ${code}`));
    });
    const executor: Executor = { child, exited, ready: false };
    child.on('message', (message: FromExecutor) => this.#receive(executor, message));
    child.unref();
    child.channel?.unref();
    this.#executors.add(executor);
  }

  #start(executor: Executor, invocation: PendingEvent): void {
    clearTimeout(executor.idleTimer);
    executor.invocation = invocation;
    const env = latestEnvironment();
    send(executor, { kind: 'invoke', event: invocation.event, env: env === executor.env ? undefined : env });
    executor.env = env;
  }

  #receive(executor: Executor, message: FromExecutor): void {
    if (message.kind === 'written') this.#onWritten(message.key);
    else this.#freed(executor, message.kind === 'ended' ? message.error : undefined);
  }

  #freed(executor: Executor, error: string | undefined): void {
    const ended = executor.invocation;
    executor.ready = true;
    executor.invocation = undefined;
    const next = this.#waiting.shift();
    if (next !== undefined) this.#start(executor, next);
    else if (this.#executors.has(executor)) {
      this.#idle.splice(ended === undefined ? 0 : this.#idle.length, 0, executor);
      executor.idleTimer = setTimeout(() => this.#retire(executor), IDLE_LIFE_MS).unref();
    }
    ended?.onEnd?.(error === undefined ? undefined : new BackendError(error));
  }

  #retire(executor: Executor): void {
    this.#forget(executor);
    if (executor.child.connected) executor.child.disconnect();
  }

  #forget(executor: Executor): void {
    clearTimeout(executor.idleTimer);
    this.#executors.delete(executor);
    if (this.#idle.includes(executor)) this.#idle.splice(this.#idle.indexOf(executor), 1);
  }
}

function concerns(key: RowKey, event: WorkEvent): boolean {
  if (key.partition === channelPartition(event.attempt)) return true;
  if (event.kind === 'batch') return isSameRow(key, attemptRowKey(event.attempt));
  return key.partition === leaseKey(event.actor, event.index).partition;
}

/** A message to a process that has died is dropped: its exit is what gets reported. */
function send({ child }: Executor, message: ToExecutor): void {
  if (child.connected) child.send(message, () => {});
}
