// The entry point of a runner process: node runner.cjs <bundle> <root> <cache bytes>
import { makeActorClass } from '../src/actors/actor.js';
import { makeServed } from '../src/actors/runner/actor-loop.js';
import { WorkerActorClient } from '../src/actors/runner/worker-client.js';
import { classHooks } from '../src/protocol/values/classes.js';
import { WORKER_GLOBAL } from '../src/protocol/worker-global.js';
import { usePrivateFields } from '../src/shipping/closure/inspector.js';
import { makePerWorker, makeRegistration } from '../src/shipping/setup.js';
import { makeStreamed } from '../src/streams/worker/serve.js';
import { makeInitialized } from '../src/tasks/pool.js';
import { makeRemote } from '../src/tasks/remote.js';
import { provideSession } from '../src/tasks/session.js';
import { type ShipNested, WorkerSession } from '../src/tasks/worker/worker-session.js';
import { bundleSupport } from '../src/worker/bundle-support.js';
import { FunctionLoader } from '../src/worker/function-loader.js';
import { defineClass } from '../src/worker/linker.js';
import { serveJobs, warnFrom } from '../src/worker/runner-service.js';
import * as library from '../src/worker-library.js';

const [bundlePath, root, cacheBytes] = process.argv.splice(2) as [string, string, string];
// A named actor's stored bundle calls these, so each must keep its name and its parameters in every release.
const makers = {
  remote: makeRemote,
  initialized: makeInitialized,
  actor: makeActorClass,
  served: makeServed,
  streamed: makeStreamed,
  perWorker: makePerWorker,
  registered: makeRegistration,
};
const support = bundleSupport(library, makers, root);
Object.defineProperty(globalThis, Symbol.for(WORKER_GLOBAL), { value: support });

// The parser is loaded only by a runner that ships something, as it would slow the start of every other.
const shipping = (): typeof import('../src/shipping/from-worker.js') => require('../src/shipping/from-worker.js');

usePrivateFields();
classHooks.define = defineClass;
classHooks.definitionOf = (known) => shipping().definitionOnWorker(known);

let loader: FunctionLoader;

serveJobs({
  cacheBytes: Number(cacheBytes),
  makeHooks(runnerContext) {
    const ship: ShipNested = (fn) =>
      shipping().shipNested(fn, {
        path: bundlePath,
        library,
        evaluate: (code) => loader.evaluate(code),
        warn: (warning) => warnFrom(runnerContext, warning),
        setUpWith: loader.setUpWith,
        remade: support.setUp?.remade.map((number) => [number, support.setUp?.parts[number]]),
      });
    const session = new WorkerSession(runnerContext, ship, (own) => new WorkerActorClient(own));
    session.secondParameterOf = (fn) => shipping().secondParameterOf(fn);
    provideSession(() => session);
    return session;
  },
  makeLoader(revive) {
    loader = new FunctionLoader(bundlePath, support, revive);
    return loader;
  },
});
