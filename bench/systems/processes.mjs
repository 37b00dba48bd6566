// A floor for workers that are processes: Node's `fork` and V8's serializer, with no engine and no guarantee.
import { fork } from 'node:child_process';
import { Worker } from 'node:worker_threads';
import { FUNCTIONS, measure, settings } from './workloads.mjs';

const given = settings();
const { work, workers, mode, batch, options } = given;
const start = () => fork(process.argv[1], process.argv.slice(2), { serialization: 'advanced' });

/** Each worker has two batches on their way, so that it never waits for the next. */
function batched(children, items, size) {
  return new Promise((resolve) => {
    const count = Math.ceil(items.length / size);
    const results = new Array(count);
    let [sent, received] = [0, 0];
    const send = (child) => sent < count && child.send({ at: sent, items: items.slice(sent * size, ++sent * size) });
    for (const child of children) {
      child.removeAllListeners('message').on('message', ({ at, values }) => {
        results[at] = values;
        send(child);
        if (++received === count) resolve([].concat(...results));
      });
    }
    for (const child of [...children, ...children]) send(child);
  });
}

/** Does the least that shipping a closure takes: it gets this script from the debugger, and finds its variables. */
async function readOwnSource() {
  const [{ Session }, { parse }, { analyze }] = await Promise.all(
    ['node:inspector', 'acorn', 'eslint-scope'].map((name) => import(name)),
  );
  const session = new Session();
  const scripts = new Map();
  session.connect();
  session.on('Debugger.scriptParsed', ({ params }) => scripts.set(params.url, params.scriptId));
  session.post('Debugger.enable');
  session.post('Debugger.getScriptSource', { scriptId: scripts.get(import.meta.url) }, (_, { scriptSource }) => {
    const options = { ecmaVersion: 2024, sourceType: 'module', ranges: true };
    analyze(parse(scriptSource, options), options);
  });
  session.disconnect();
}

let hasThread = false;

/** Only a second thread can free results from behind an item that blocks. This one starts, and then does nothing. */
function serve({ at, items }) {
  if (options?.startsThread && items.length > 1 && !hasThread) {
    new Worker('Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)', { eval: true }).unref();
    hasThread = true;
  }
  process.send({ at, values: items.map(FUNCTIONS[work]) });
}

if (process.send) process.on('message', serve);
else if (mode === 'first') {
  await readOwnSource();
  const child = start();
  console.log((await batched([child], [3], 1))[0] === 9 ? 'first' : 'wrong');
  child.disconnect();
} else {
  const children = Array.from({ length: workers }, start);
  await measure(given, {
    warm: (item) => batched(children, new Array(4 * workers).fill(item), 1),
    run: (items) => batched(children, items, batch),
  });
  for (const child of children) child.disconnect();
}
