// Waits for lines that a logger has handed to a thread, as pino's transports do, since a worker may freeze after its job.
import type { Worker } from 'node:worker_threads';
import { systemClock, waitAtMost } from '../protocol/clock.js';

const PATIENCE_MS = 3000;

/** The thread has then taken the lines, and this is its time to write them. */
const WRITING_MS = 15;

/** The package thread-stream leaves a weak reference to its stream on the thread. */
type LogThread = Worker & { stream?: { deref?(): { flush(done: () => void): void } | undefined } };

const threads = new Set<LogThread>();

export function watchLogThreads(): void {
  process.on('worker', (thread: LogThread) => {
    threads.add(thread);
    thread.once('exit', () => threads.delete(thread));
  });
}

export function flushLogThreads(): Promise<void> | undefined {
  const streams = [...threads].flatMap(({ stream }) => stream?.deref?.() ?? []);
  if (streams.length === 0) return undefined;
  const flushing = streams.map((stream) => new Promise<void>((resolve) => stream.flush(resolve)));
  return waitAtMost(systemClock, PATIENCE_MS, Promise.allSettled(flushing)).then(
    () => new Promise((resolve) => systemClock.after(WRITING_MS, resolve)),
  );
}
