// The entry point of a runner process: node runner.cjs <cache bytes>
// In the runner's bundle it also stands in for `src/api/process-session.ts`, and so has that module's two exports.

import { makeServed } from '../src/actors/runner/actor-loop.js';
import { WorkerActorClient } from '../src/actors/runner/worker-client.js';
import { makeActorClass, reviveActor } from '../src/api/actors.js';
import { makeRemote } from '../src/api/tasks.js';
import { codecExtensions } from '../src/protocol/values/classes.js';
import { WORKER_GLOBAL, type WorkerGlobal } from '../src/protocol/worker-global.js';
import { makeBatched } from '../src/shipping/batched.js';
import { makePerWorker, makeRegistration } from '../src/shipping/setup.js';
import { makeStreamed } from '../src/streams/worker/serve.js';
import type { Session } from '../src/tasks/session.js';
import { makeInitialized } from '../src/tasks/worker/calling.js';
import { WorkerSession } from '../src/tasks/worker/worker-session.js';
import { makeRetrying } from '../src/worker/failure-judge.js';
import { bundleSupport, FunctionLoader } from '../src/worker/function-loader.js';
import { defineClass } from '../src/worker/linker.js';
import { newRunnerContext, serveAssignments, warnFrom } from '../src/worker/runner-service.js';
import * as library from '../src/worker-library.js';

const [cacheBytes] = process.argv.splice(2) as [string];

// The process may start before its program is known. The executor's first frame sets these.
let support: WorkerGlobal;
let loader: FunctionLoader;

// The parser is loaded only by a runner that ships something, as it would slow the start of every other.
const shipping = (): typeof import('../src/shipping/from-worker.js') => require('../src/shipping/from-worker.js');

const runnerContext = newRunnerContext(Number(cacheBytes));

const session: WorkerSession = new WorkerSession(runnerContext, {
  ship: (fn) =>
    shipping().shipNested(fn, {
      path: loader.path,
      library,
      evaluate: (code) => loader.evaluate(code),
      warn: (warning) => warnFrom(runnerContext, warning),
      setUpWith: loader.setUpWith,
      remade: support.setUp?.remade.map((number) => [number, support.setUp?.parts[number]]),
    }),
  secondParameterOf: (fn) => shipping().secondParameterOf(fn),
  makeActors: (own) => new WorkerActorClient(own),
});

// A named actor's stored bundle calls these, so each must keep its name and its parameters in every release.
const makers = {
  remote: makeRemote,
  initialized: makeInitialized,
  actor: makeActorClass,
  served: (type: unknown) => makeServed(session, type),
  streamed: (...parts: unknown[]) => makeStreamed(session, ...parts),
  batched: makeBatched,
  retrying: makeRetrying,
  perWorker: makePerWorker,
  registered: makeRegistration,
};

codecExtensions.define = defineClass;
codecExtensions.definitionOf = (known) => shipping().definitionOnWorker(known);
codecExtensions.reviveActor = reviveActor;
serveAssignments(runnerContext, session, ({ bundlePath, root }) => {
  support = bundleSupport(library, makers, root);
  Object.defineProperty(globalThis, Symbol.for(WORKER_GLOBAL), { value: support });
  loader = new FunctionLoader(bundlePath, support, session.revive);
  return loader;
});

export function processSession(): Session {
  return session;
}

export function startStream(): undefined {}
