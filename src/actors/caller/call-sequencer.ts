import type { Task } from '../../tasks/driver/task.js';
import type { MethodCall } from '../client.js';
import type { ReplicaSet } from './replica-set.js';

interface Waiting {
  task: Task;
  invocation: MethodCall;
  replicaSet: ReplicaSet | undefined;
}

/** Keeps each caller's calls to an actor in order, while some wait for their refs or for the actor to be found. */
export class CallSequencer {
  readonly #queues = new WeakMap<object, Map<string, Set<Waiting>>>();
  readonly #finding = new Set<Promise<unknown>>();

  /** `admit` makes the call's task, and calls back once its refs are ready. */
  enter(
    caller: object,
    invocation: MethodCall,
    found: ReplicaSet | Promise<ReplicaSet>,
    admit: (onReady: () => void) => Task,
  ): Task {
    const { id, name, index } = invocation.address;
    const key = `${index} ${name ?? id}`;
    const queues = this.#queues.get(caller) ?? new Map<string, Set<Waiting>>();
    const pass = (): void => {
      const queue = queues.get(key) ?? new Set();
      for (const waiting of queue) {
        const { task, replicaSet } = waiting;
        if (task.end === undefined && (task.inputs === undefined || replicaSet === undefined)) return;
        queue.delete(waiting);
        if (task.end === undefined) replicaSet?.send(task, waiting.invocation);
      }
      if (queues.get(key) === queue) queues.delete(key);
    };
    const task = admit(() => queues.has(key) && pass());
    const replicaSet = found instanceof Promise ? undefined : found;
    if (replicaSet !== undefined && task.inputs !== undefined && !queues.has(key)) replicaSet.send(task, invocation);
    else if (task.end !== undefined) Promise.resolve(found).catch(() => {});
    else {
      const waiting = { task, invocation, replicaSet };
      this.#queues.set(caller, queues.set(key, (queues.get(key) ?? new Set()).add(waiting)));
      task.watch(pass);
      if (found instanceof Promise) this.#await(found, waiting, pass);
    }
    return task;
  }

  /** Resolves once the calls that wait only for their actor have been passed on. */
  passed(): Promise<unknown> {
    return Promise.all(this.#finding);
  }

  #await(found: Promise<ReplicaSet>, waiting: Waiting, pass: () => void): void {
    const onFound = (replicaSet: ReplicaSet): void => {
      waiting.replicaSet = replicaSet;
      pass();
    };
    const finding: Promise<unknown> = found
      .then(onFound, (error: unknown) => waiting.task.finish({ error }))
      .then(() => this.#finding.delete(finding));
    this.#finding.add(finding);
  }
}
