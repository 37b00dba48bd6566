import { WorkerActorClient } from '../../src/actors/runner/worker-client.js';
import { sealCode } from '../../src/protocol/archive.js';
import type { WorkEvent } from '../../src/protocol/events.js';
import type { Message } from '../../src/protocol/mail.js';
import { splitEntries } from '../../src/protocol/values/entries.js';
import { WorkerSession } from '../../src/tasks/worker/worker-session.js';
import { ItemLoop } from '../../src/worker/item-loop.js';
import type { Job, JobListener, Runner, Runners } from '../../src/worker/runner.js';
import { RunnerContext } from '../../src/worker/runner-context.js';
import type { Process } from './time.js';

/** What stands for a user's function can do in its runner. */
export interface InRunner {
  executor: Process;
  session: WorkerSession;
  /** Never resolves if the runner dies first. */
  sleep(ms: number): Promise<void>;
  crash(): void;
}

export interface Running extends InRunner {
  event: WorkEvent;
  killExecutor(): void;
}

type Work = (runner: InRunner, args: unknown[]) => unknown;

export const never = (): Promise<never> => new Promise(() => {});

const NESTED_CODE = { blob: sealCode([Buffer.from('nested')]), holds: [] };

/** Runners that use the real item loop and session, on the executor's clock, with a pipe that takes a moment. */
export function simulatedRunners(executor: Process, work: Work): Runners {
  let idle: Runner | undefined;
  return {
    async acquire() {
      const runner = idle ?? (await executor.sleep(60).then(() => new SimulatedRunner(executor, work)));
      idle = undefined;
      return runner;
    },
    release(runner) {
      idle = runner;
    },
  };
}

class SimulatedRunner implements Runner {
  warm = false;
  readonly #executor: Process;
  readonly #runnerContext: RunnerContext;
  readonly #session: WorkerSession;
  readonly #work: (...args: unknown[]) => unknown;
  #listener: JobListener | undefined;
  #isDead = false;

  constructor(executor: Process, work: Work) {
    this.#executor = executor;
    const send = (message: Message): void => this.#pipe((listener) => listener.message(message));
    this.#runnerContext = new RunnerContext({ clock: executor, cacheBytes: 0, send });
    this.#session = new WorkerSession(
      this.#runnerContext,
      () => NESTED_CODE,
      (own) => new WorkerActorClient(own),
    );
    const runner: InRunner = {
      executor,
      session: this.#session,
      sleep: (ms) => executor.sleep(ms).then(() => (this.#isDead ? never() : undefined)),
      crash: () => this.#die('exited with code 1'),
    };
    this.#work = (...args) => (this.#isDead || !executor.isAlive ? never() : work(runner, args));
  }

  run(job: Job, listener: JobListener): void {
    const clock = this.#executor;
    this.#listener = listener;
    const loop = new ItemLoop(this.#work, job, {
      clock,
      runnerContext: this.#runnerContext,
      runnerHooks: this.#session,
      // Half of the runners are past the items that are always announced one by one.
      itemsRun: clock.random() < 0.5 ? 0 : 1000,
      hasLeakedHandles: () => false,
      report: (report) => {
        this.#pipe(() => listener.report(report));
        if (this.#isDead || report.end === undefined) return;
        this.#listener = undefined;
        this.warm = true;
      },
    });
    clock.defer(() => void loop.run());
  }

  tell({ head, values }: Message): void {
    const message = { head, values: splitEntries(Buffer.concat(values)) };
    this.#executor.defer(() => this.#isDead || this.#runnerContext.hear(message));
  }

  kill(): void {
    this.#die('was killed (SIGKILL)');
  }

  #pipe(deliver: (listener: JobListener) => void): void {
    const listener = this.#listener;
    if (!this.#isDead && listener !== undefined) this.#executor.defer(() => deliver(listener));
  }

  #die(how: string): void {
    if (this.#isDead) return;
    this.#isDead = true;
    const listener = this.#listener;
    this.#executor.after(1, () => listener?.died(how));
  }
}
