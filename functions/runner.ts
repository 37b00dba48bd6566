// The entry point of a runner process: node runner.cjs <bundle> <root>
import { WORKER_GLOBAL } from '../src/protocol/worker-global.js';
import { bundleSupport } from '../src/worker/bundle-support.js';
import { serveJobs } from '../src/worker/runner-service.js';
import * as library from '../src/worker-library.js';

const [bundlePath, root] = process.argv.splice(2) as [string, string];
Object.defineProperty(globalThis, Symbol.for(WORKER_GLOBAL), { value: bundleSupport(library, root) });
serveJobs(bundlePath);
