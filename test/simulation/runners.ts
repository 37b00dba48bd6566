import { ItemLoop } from '../../src/worker/item-loop.js';
import type { Job, JobListener, Runner, Runners } from '../../src/worker/runner.js';
import type { Item } from './scenario.js';
import type { Process } from './time.js';

export interface RunnerWorld {
  /** Says how many times the item has now started. */
  started(item: Item): number;
  killExecutor(): void;
}

const never = (): Promise<never> => new Promise(() => {});

/** Runners that use the real item loop, on the executor's clock, with a pipe that takes a moment. */
export function simulatedRunners(executor: Process, world: RunnerWorld): Runners {
  let idle: Runner | undefined;
  return {
    async acquire() {
      const runner = idle ?? (await executor.sleep(60).then(() => new SimulatedRunner(executor, world)));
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
  readonly #world: RunnerWorld;
  #listener: JobListener | undefined;
  #isDead = false;

  constructor(executor: Process, world: RunnerWorld) {
    this.#executor = executor;
    this.#world = world;
  }

  run(job: Job, listener: JobListener): void {
    const clock = this.#executor;
    this.#listener = listener;
    const loop = new ItemLoop((item) => this.#work(item as Item), job, {
      clock,
      // Half of the runners are past the items that are always announced one by one.
      itemsRun: clock.random() < 0.5 ? 0 : 1000,
      isLittered: () => false,
      report: (report) => {
        if (this.#isDead) return;
        if (report.end !== undefined) this.#listener = undefined;
        this.warm ||= report.end !== undefined;
        clock.defer(() => listener.report(report));
      },
    });
    clock.defer(() => void loop.run());
  }

  kill(): void {
    this.#die('was killed (SIGKILL)');
  }

  #die(how: string): void {
    if (this.#isDead) return;
    this.#isDead = true;
    const listener = this.#listener;
    this.#executor.after(1, () => listener?.died(how));
  }

  #work(item: Item): unknown {
    if (this.#isDead || !this.#executor.isAlive) return never();
    const nth = this.#world.started(item);
    const finish = (): unknown => {
      if (item.does === 'throw' || (item.does === 'flaky' && nth === 1)) throw new Error(`item ${item.id} threw`);
      if (item.does === 'succeed' || item.does === 'flaky') return `result ${item.id}`;
      if (item.does === 'crash') this.#die('exited with code 1');
      if (item.does === 'fatal' && !this.#isDead) this.#world.killExecutor();
      return never();
    };
    return item.ms === 0 ? finish() : this.#executor.sleep(item.ms).then(finish);
  }
}
