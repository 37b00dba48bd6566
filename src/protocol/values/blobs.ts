// Reads a Blob without awaiting. A value is copied at the moment of a call, and Node has only an asynchronous way.
import type { MessagePort, Worker } from 'node:worker_threads';

const PATIENCE_MS = 60_000;

const READER = `
const { parentPort, workerData: { port, done } } = require('node:worker_threads');
parentPort.on('message', async (blob) => {
  port.postMessage(await blob.arrayBuffer().catch(String));
  Atomics.store(done, 0, 1);
  Atomics.notify(done, 0);
});`;

let reader: { thread: Worker; port: MessagePort; done: Int32Array } | undefined;

/** Blocks while another thread reads the blob. */
export function readBlob(blob: Blob): Uint8Array {
  const threads = process.getBuiltinModule('node:worker_threads');
  if (reader === undefined) {
    const { port1, port2 } = new threads.MessageChannel();
    const done = new Int32Array(new SharedArrayBuffer(4));
    const thread = new threads.Worker(READER, {
      eval: true,
      execArgv: [],
      env: {},
      workerData: { port: port2, done },
      transferList: [port2],
    });
    thread.unref();
    reader = { thread, port: port1, done };
  }
  const { thread, port, done } = reader;
  Atomics.store(done, 0, 0);
  thread.postMessage(blob);
  Atomics.wait(done, 0, 0, PATIENCE_MS);
  const read: unknown = threads.receiveMessageOnPort(port)?.message;
  if (typeof read === 'object') return new Uint8Array(read as ArrayBuffer);
  reader = undefined;
  void thread.terminate();
  throw new Error(String(read ?? 'its bytes did not come'));
}
