// Gets finished results out of a runner whose thread is held by an item that turned out to be slow.
import { Worker } from 'node:worker_threads';

const HOOK = 'fanray.onStall';
const LOOK_MS = 200;

// The inspector is the only way to run code on a busy thread. It is used within the process, and opens no port.
const THREAD = `
const { workerData: state } = require('node:worker_threads');
for (;;) {
  Atomics.wait(state, 0, 0);
  const before = state[0];
  Atomics.wait(state, 1, 0, ${LOOK_MS});
  if (before === 0 || state[0] !== before) continue;
  const session = new (require('node:inspector').Session)();
  session.connectToMainThread();
  session.post('Runtime.evaluate', { expression: 'void globalThis[Symbol.for("${HOOK}")]()' });
  session.disconnect();
}`;

/** Calls `onStall`, in the middle of whatever is running, if `hold` is not followed by another or by `release` soon. */
export class StallWatch {
  readonly #state = new Int32Array(new SharedArrayBuffer(8));
  #thread: Worker | undefined;
  #holds = 0;

  constructor(onStall: () => void) {
    Object.defineProperty(globalThis, Symbol.for(HOOK), { value: onStall });
  }

  hold(): void {
    this.#thread ??= this.#start();
    if (Atomics.exchange(this.#state, 0, (this.#holds++ % 2 ** 30) + 1) === 0) Atomics.notify(this.#state, 0);
  }

  release(): void {
    Atomics.store(this.#state, 0, 0);
  }

  #start(): Worker {
    const options = { eval: true, workerData: this.#state, execArgv: [], env: {}, stdout: true, stderr: true };
    const thread = new Worker(THREAD, options);
    // Without the thread, results only come later.
    thread.on('error', () => {}).unref();
    return thread;
  }
}
