// Makes a runner's function from the script's own objects, as a bundle does from copies of them.
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { makeServed } from '../actors/runner/actor-loop.js';
import { quote } from '../protocol/errors.js';
import { isModuleFunction, type ModuleFunction, type Shippable } from '../shipping/from-module.js';
import { wrapperSpecOf } from '../shipping/wrapper-spec.js';
import type { StreamProgram } from '../streams/program.js';
import { makeStreamed } from '../streams/worker/serve.js';
import { makeInitialized } from '../tasks/pool.js';
import type { TaskFunction } from '../tasks/remote.js';

/** For each stream that has an instance as a step, the end of its latest task. */
const lastStages = new WeakMap<StreamProgram, Promise<unknown>>();

export async function makeFunction(fn: Shippable): Promise<TaskFunction> {
  if (isModuleFunction(fn)) return loadExport(fn);
  const { maker, functions = [], data } = wrapperSpecOf(fn) ?? {};
  if (maker !== 'served' && maker !== 'initialized' && maker !== 'streamed') return fn as TaskFunction;
  const made = (await Promise.all(functions.map(makeFunction))) as [TaskFunction, TaskFunction];
  if (maker === 'served') return makeServed(made[0]);
  if (maker === 'initialized') return makeInitialized(...made, data as unknown[]);
  const program = data as StreamProgram;
  const serve = makeStreamed(...made, program);
  if (program.every(({ instance }) => instance === undefined)) return serve;
  // An instance that cannot be copied is used itself, and must not be in two tasks at once.
  return (job, ...inputs) => {
    if (job.kind !== 'stage') return serve(job, ...inputs);
    const running = Promise.allSettled([lastStages.get(program)]).then(() => serve(job, ...inputs));
    lastStages.set(program, running);
    return running;
  };
}

async function loadExport({ path, exportName }: ModuleFunction<unknown>): Promise<TaskFunction> {
  // Jest has no import() without a flag.
  const module = process.env.JEST_WORKER_ID ? createRequire(path)(path) : await import(pathToFileURL(path).href);
  const found = module[exportName] ?? (exportName === 'default' ? module : module.default?.[exportName]);
  if (typeof found === 'function') return found;
  throw new TypeError(`${quote(path)} exports no function as ${quote(exportName)}`);
}
