import { WorkerActorClient } from '../../src/actors/runner/worker-client.js';
import { encodeCode } from '../../src/protocol/archive.js';
import type { WorkEvent } from '../../src/protocol/events.js';
import type { Message } from '../../src/protocol/messages.js';
import { splitEntries } from '../../src/protocol/values/entries.js';
import { WorkerSession } from '../../src/tasks/worker/worker-session.js';
import { ItemLoop } from '../../src/worker/item-loop.js';
import type { Assignment, AssignmentListener, Runner, Runners } from '../../src/worker/runner.js';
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

const NESTED_CODE = { blob: encodeCode([Buffer.from('nested')]), holds: [] };

/** Runners that use the real item loop and session, on the executor's clock, with a pipe that takes a moment. */
export function simulatedRunners(executor: Process, work: Work): Runners {
  let idle: Runner | undefined;
  return {
    async acquire() {
      const runner: Runner = idle ?? (await executor.sleep(60).then(() => new SimulatedRunner(executor, work)));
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
  #listener: AssignmentListener | undefined;
  #isDead = false;

  constructor(executor: Process, work: Work) {
    this.#executor = executor;
    const send = (message: Message): void => this.#pipe((listener) => listener.message(message));
    this.#runnerContext = new RunnerContext(executor, send);
    this.#session = new WorkerSession(this.#runnerContext, {
      ship: () => NESTED_CODE,
      makeActors: (own) => new WorkerActorClient(own),
    });
    const runner: InRunner = {
      executor,
      session: this.#session,
      sleep: (ms) => executor.sleep(ms).then(() => (this.#isDead ? never() : undefined)),
      crash: () => this.#die('exited with code 1'),
    };
    this.#work = (...args) => (this.#isDead || !executor.isAlive ? never() : work(runner, args));
  }

  run(job: Assignment, listener: AssignmentListener): void {
    const clock = this.#executor;
    this.#listener = listener;
    const loop = new ItemLoop(this.#work, job, {
      clock,
      context: this.#runnerContext,
      hooks: this.#session,
      // Half of the runners are past the items that are always announced one by one.
      itemsRun: clock.random() < 0.5 ? 0 : 1000,
      hasLeakedHandles: () => false,
      report: (report) => {
        const outcomes = Buffer.from(report.outcomes);
        this.#pipe(() => listener.report({ ...report, outcomes }));
        if (this.#isDead || report.end === undefined) return;
        this.#listener = undefined;
        this.warm = true;
      },
    });
    clock.defer(() => void loop.run());
  }

  send({ head, values }: Message): void {
    const message = { head, values: splitEntries(Buffer.concat(values)) };
    this.#executor.defer(() => this.#isDead || this.#runnerContext.receive(message));
  }

  kill(): void {
    this.#die('was killed (SIGKILL)');
  }

  #pipe(deliver: (listener: AssignmentListener) => void): void {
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
