// Runners that work on the script's own thread, with the real item loop and session.

import { AsyncResource } from 'node:async_hooks';
import { createRequire } from 'node:module';
import { makeServed } from '../actors/runner/actor-loop.js';
import { WorkerActorClient } from '../actors/runner/worker-client.js';
import { systemClock as clock } from '../common/clock.js';
import { describeThrown, quote } from '../common/errors.js';
import { importFile } from '../common/process.js';
import type { LocalHead, Message } from '../protocol/messages.js';
import { splitEntries } from '../protocol/values/entries.js';
import { batchingOf, newBatched } from '../shipping/batched.js';
import { importInVitest } from '../shipping/closure/vitest.js';
import { isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { functionById, registerFunction } from '../shipping/in-process.js';
import { secondParameterOf } from '../shipping/parameters.js';
import { wrapperSpecOf } from '../shipping/wrapper-spec.js';
import type { StreamWork } from '../streams/messages.js';
import type { StreamProgram } from '../streams/program.js';
import { makeStreamed } from '../streams/worker/serve.js';
import { scopedSession } from '../tasks/session.js';
import { makeInitialized } from '../tasks/worker/calling.js';
import { WorkerSession } from '../tasks/worker/worker-session.js';
import { makeRetrying } from '../worker/failure-judge.js';
import { type ItemFunction, ItemLoop, type LoopHost } from '../worker/item-loop.js';
import {
  type Assignment,
  type AssignmentListener,
  LoadFailure,
  type Runner,
  type RunnerRequest,
  type Runners,
} from '../worker/runner.js';
import { RunnerContext } from '../worker/runner-context.js';
import type { RunnerPool } from '../worker/runner-pool.js';

type UserFunction = (...args: unknown[]) => unknown;

const MAX_IDLE = 4;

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
    const key = `${registerFunction(fn).hash} ${program.poolId}`;
    const at = this.#idle.findIndex((runner) => runner.key === key);
    if (at !== -1) return this.#idle.splice(at, 1)[0] as Runner;
    const runner = new InProcessRunner(key);
    await runner.load(fn).catch((error: unknown) => {
      throw new LoadFailure(describeThrown(error));
    });
    return runner;
  }

  release(runner: Runner): void {
    if (runner instanceof InProcessRunner) this.#idle = [...this.#idle, runner].slice(-MAX_IDLE);
    else this.#others.release(runner);
  }

  retireClosable(): void {
    this.#others.retireClosable();
  }

  close(): Promise<void> {
    return this.#others.close();
  }
}

class InProcessRunner implements Runner {
  readonly warm = false;
  readonly key: string;
  readonly #context: RunnerContext;
  readonly #session: WorkerSession;
  readonly #host: LoopHost;
  /** Calls back as a pipe would: later, and outside the context of the user's function. */
  readonly #later = AsyncResource.bind((callback: () => void) => clock.defer(callback));
  #listener: AssignmentListener | undefined;
  #fn!: ItemFunction;
  #loop: ItemLoop | undefined;
  #isDead = false;

  constructor(key: string) {
    this.key = key;
    this.#context = new RunnerContext(clock, (message) =>
      this.#deliver(copyOf(message), (listener, copy) => listener.message(copy)),
    );
    this.#session = new WorkerSession(this.#context, {
      ship: (nested) => ({ blob: registerFunction(nested), holds: [] }),
      secondParameterOf,
      makeActors: (own) => new WorkerActorClient(own),
    });
    this.#host = {
      clock,
      context: this.#context,
      hooks: this.#session,
      itemsRun: 0,
      hasLeakedHandles: () => false,
      report: (report) =>
        this.#deliver({ ...report, outcomes: Buffer.from(report.outcomes) }, (listener, copy) => listener.report(copy)),
    };
  }

  async load(fn: Shippable): Promise<void> {
    this.#fn = await makeFunction(this.#session, fn);
  }

  run(assignment: Assignment, listener: AssignmentListener): void {
    this.#listener = listener;
    const loop = new ItemLoop(this.#fn, { ...assignment, reportsEachItem: true }, this.#host);
    this.#loop = loop;
    this.#later(() => void scopedSession.run(this.#session, () => loop.run()));
  }

  send(message: Message): void {
    const head = message.head as LocalHead;
    if (head.kind === 'abort') {
      this.#loop?.halt();
      this.#context.abort(head.cause);
    } else this.#receive(copyOf(message));
  }

  /** Nothing can stop an item that is running, but no other starts, and nothing more is heard from it. */
  kill(): void {
    if (this.#isDead) return;
    this.#isDead = true;
    this.#loop?.halt();
    scopedSession.run(this.#session, () => this.#context.callContext?.receive({ head: { kind: 'leave' }, values: [] }));
    const listener = this.#listener;
    this.#later(() => listener?.died('was stopped'));
  }

  #receive(message: Message): void {
    this.#later(() => this.#isDead || scopedSession.run(this.#session, () => this.#context.receive(message)));
  }

  #deliver<T extends object>(value: T, deliver: (listener: AssignmentListener, value: T) => void): void {
    const listener = this.#listener;
    if (this.#isDead || listener === undefined) return;
    if ('end' in value && value.end !== undefined) this.#listener = undefined;
    this.#later(() => deliver(listener, value));
  }
}

function copyOf({ head, values }: Message): Message {
  return { head: JSON.parse(JSON.stringify(head)), values: splitEntries(Buffer.concat(values)) };
}

/** For each stream that has an instance as a step, the end of its latest task. */
const lastStages = new WeakMap<StreamProgram, Promise<unknown>>();

/** Makes a runner's function from the script's own objects, as a bundle does from copies of them. */
async function makeFunction(session: WorkerSession, fn: Shippable): Promise<UserFunction> {
  if (isModuleFunction(fn)) return loadExport(fn);
  const { maker, functions = [], data } = wrapperSpecOf(fn) ?? {};
  const batching = batchingOf(fn);
  if (batching) return newBatched(await makeFunction(session, functions[0] as Shippable), batching.size);
  if (maker !== 'served' && maker !== 'initialized' && maker !== 'streamed' && maker !== 'retrying')
    return fn as UserFunction;
  const made = (await Promise.all(functions.map((part) => makeFunction(session, part)))) as [
    UserFunction,
    UserFunction,
  ];
  if (maker === 'served') return makeServed(session, made[0]) as UserFunction;
  if (maker === 'retrying') return makeRetrying(made[0] as (...args: unknown[]) => unknown, made[1]);
  if (maker === 'initialized') return makeInitialized(...made, data as unknown[]);
  const program = data as StreamProgram;
  const serve = makeStreamed(session, ...made, program) as UserFunction;
  if (program.every(({ instance }) => instance === undefined)) return serve;
  // An instance that cannot be copied is used itself, and must not be in two tasks at once.
  return (assignment, ...inputs) => {
    if ((assignment as StreamWork).kind !== 'stage') return serve(assignment, ...inputs);
    const running = Promise.allSettled([lastStages.get(program)]).then(() => serve(assignment, ...inputs));
    lastStages.set(program, running);
    return running;
  };
}

async function loadExport({ path, exportName }: ModuleFunction<unknown>): Promise<UserFunction> {
  // Jest has no import() without a flag.
  const module = process.env.JEST_WORKER_ID
    ? createRequire(path)(path)
    : await (importInVitest(path) ?? importFile(path));
  const found = module[exportName] ?? (exportName === 'default' ? module : module.default?.[exportName]);
  if (typeof found === 'function') return found;
  throw new TypeError(`${quote(path)} exports no function as ${quote(exportName)}`);
}
