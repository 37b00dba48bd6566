// The entry point of a runner process: node runner.cjs <bundle> <root>
import { WORKER_GLOBAL, type WorkerGlobal } from '../src/protocol/worker-global.js';
import * as library from '../src/worker-library.js';
import { serveJobs } from '../src/worker/runner-service.js';

const [bundlePath, root] = process.argv.splice(2) as [string, string];
Object.defineProperty(globalThis, Symbol.for(WORKER_GLOBAL), { value: { library, root } satisfies WorkerGlobal });
serveJobs(bundlePath);
