// Runners that work on the script's own thread, with the real item loop and session.
import { AsyncResource } from 'node:async_hooks';
import { WorkerActorClient } from '../actors/runner/worker-client.js';
import { systemClock as clock } from '../protocol/clock.js';
import { describeThrown } from '../protocol/errors.js';
import type { LocalHead, Message } from '../protocol/mail.js';
import { splitEntries } from '../protocol/values/entries.js';
import { functionById, registerFunction } from '../shipping/in-process.js';
import { secondParameterOf } from '../shipping/parameters.js';
import { innerSession } from '../tasks/inner-session.js';
import { WorkerSession } from '../tasks/worker/worker-session.js';
import { type ItemFunction, ItemLoop, type LoopHost } from '../worker/item-loop.js';
import {
  type Job,
  type JobListener,
  LoadFailure,
  type Runner,
  type RunnerRequest,
  type Runners,
} from '../worker/runner.js';
import { RunnerContext } from '../worker/runner-context.js';
import type { RunnerPool } from '../worker/runner-pool.js';
import { makeFunction } from './functions.js';

const MOST_IDLE = 4;

/** The runners of one executor. A named actor that another process made has no function here, and runs in `others`. */
export class InProcessRunners implements Runners {
  readonly #others: RunnerPool;
  #idle: InProcessRunner[] = [];

  constructor(others: RunnerPool) {
    this.#others = others;
  }

  async acquire(request: RunnerRequest, stop: AbortSignal): Promise<Runner> {
    const { program, captured } = request;
    const fn = functionById(captured) ?? functionById(program.inProcess);
    if (fn === undefined) return this.#others.acquire(request, stop);
    const key = `${registerFunction(fn).hash} ${program.keeper}`;
    const at = this.#idle.findIndex((runner) => runner.key === key);
    if (at !== -1) return this.#idle.splice(at, 1)[0] as Runner;
    const made = await makeFunction(fn).catch((error: unknown) => {
      throw new LoadFailure(describeThrown(error));
    });
    return new InProcessRunner(key, made);
  }

  release(runner: Runner): void {
    if (runner instanceof InProcessRunner) this.#idle = [...this.#idle, runner].slice(-MOST_IDLE);
    else this.#others.release(runner);
  }

  close(): Promise<void> {
    return this.#others.close();
  }
}

class InProcessRunner implements Runner {
  readonly warm = false;
  readonly key: string;
  readonly #fn: ItemFunction;
  readonly #runnerContext: RunnerContext;
  readonly #session: WorkerSession;
  readonly #host: LoopHost;
  /** Calls back as a pipe would: later, and outside the context of the user's function. */
  readonly #later = AsyncResource.bind((callback: () => void) => clock.defer(callback));
  #listener: JobListener | undefined;
  #loop: ItemLoop | undefined;
  #isDead = false;

  constructor(key: string, fn: ItemFunction) {
    this.key = key;
    this.#fn = fn;
    this.#runnerContext = new RunnerContext({
      clock,
      cacheBytes: 0,
      send: (message) => this.#deliver(copyOf(message), (listener, copy) => listener.message(copy)),
    });
    const ship = (nested: Parameters<typeof registerFunction>[0]) => ({ blob: registerFunction(nested), holds: [] });
    this.#session = new WorkerSession(this.#runnerContext, ship, (own) => new WorkerActorClient(own));
    this.#session.secondParameterOf = secondParameterOf;
    this.#host = {
      clock,
      runnerContext: this.#runnerContext,
      runnerHooks: this.#session,
      itemsRun: 0,
      hasLeakedHandles: () => false,
      report: (report) =>
        this.#deliver({ ...report, outcomes: Buffer.from(report.outcomes) }, (listener, copy) => listener.report(copy)),
    };
  }

  run(job: Job, listener: JobListener): void {
    this.#listener = listener;
    const loop = new ItemLoop(this.#fn, { ...job, reportsEachItem: true }, this.#host);
    this.#loop = loop;
    this.#later(() => void innerSession.run(this.#session, () => loop.run()));
  }

  tell(message: Message): void {
    const head = message.head as LocalHead;
    if (head.kind === 'abort') {
      this.#loop?.halt();
      this.#runnerContext.abort(head.cause);
    } else this.#hear(copyOf(message));
  }

  /** Nothing can stop an item that is running, but no other starts, and nothing more is heard from it. */
  kill(): void {
    if (this.#isDead) return;
    this.#isDead = true;
    this.#loop?.halt();
    innerSession.run(this.#session, () =>
      this.#runnerContext.callContext?.hear({ head: { kind: 'leave' }, values: [] }),
    );
    const listener = this.#listener;
    this.#later(() => listener?.died('was stopped'));
  }

  #hear(message: Message): void {
    this.#later(() => this.#isDead || innerSession.run(this.#session, () => this.#runnerContext.hear(message)));
  }

  #deliver<T extends object>(value: T, deliver: (listener: JobListener, value: T) => void): void {
    const listener = this.#listener;
    if (this.#isDead || listener === undefined) return;
    if ('end' in value && value.end !== undefined) this.#listener = undefined;
    this.#later(() => deliver(listener, value));
  }
}

function copyOf({ head, values }: Message): Message {
  return { head: JSON.parse(JSON.stringify(head)), values: splitEntries(Buffer.concat(values)) };
}
