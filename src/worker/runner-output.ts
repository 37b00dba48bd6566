// Collects what the user's code prints in a runner.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Worker } from 'node:worker_threads';
import { sleep, systemClock, waitAtMost } from '../common/clock.js';
import { type OutputFd, STDERR, STDOUT } from '../protocol/printed.js';

/**
 * Says which item is running where several overlap. It slows every promise, so it is on only for such an assignment.
 */
export const overlappingItem = new AsyncLocalStorage<number>();

/**
 * Takes over this process's two output streams, so that each write can be marked with its item. What goes straight to
 * the descriptors, from a child process or an addon, reaches the executor unmarked.
 */
export function captureOutput(onWrite: (fd: OutputFd, bytes: Buffer) => void): void {
  for (const [fd, stream] of [
    [STDOUT, process.stdout],
    [STDERR, process.stderr],
  ] as const) {
    stream._writev = undefined;
    stream._write = (chunk: Buffer | string, encoding, done): void => {
      onWrite(fd, typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk);
      done();
    };
  }
}

/** A thread's first flush also waits for it to start, which is slow on a small share of a core. */
const PATIENCE_MS = { first: 20_000, later: 3000 };

/** After a flush the thread has taken the lines, and gets this long to write them. */
const WRITING_MS = 15;

/** The package thread-stream leaves a weak reference to its stream on the thread. */
type LogThread = Worker & { stream?: { deref?(): { flush(done: () => void): void } | undefined } };

const threads = new Set<LogThread>();
let hasNewThread = false;

export function watchLogThreads(): void {
  process.on('worker', (thread: LogThread) => {
    threads.add(thread);
    hasNewThread = true;
    thread.once('exit', () => threads.delete(thread));
  });
}

/**
 * Waits for lines that a logger has handed to a thread, as pino's transports do, because a worker may freeze when it is
 * done.
 */
export function flushLogThreads(): Promise<void> | undefined {
  const streams = [...threads].flatMap(({ stream }) => stream?.deref?.() ?? []);
  if (streams.length === 0) return undefined;
  const flushing = streams.map((stream) => new Promise<void>((resolve) => stream.flush(resolve)));
  const patienceMs = hasNewThread ? PATIENCE_MS.first : PATIENCE_MS.later;
  hasNewThread = false;
  return waitAtMost(systemClock, patienceMs, Promise.allSettled(flushing)).then(() => sleep(systemClock, WRITING_MS));
}
