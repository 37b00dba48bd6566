import { FanrayError } from '../protocol/errors.js';
import { innerSession } from '../tasks/inner-session.js';
import { currentSession, type Session } from '../tasks/session.js';
import type { Step } from './graph.js';
import type { RunOptions } from './options.js';

/** One run of a stream, as its end sees it. */
export interface Running {
  /** The output, some elements at a time. Nothing starts until the first are asked for. */
  batches(): AsyncGenerator<unknown[]>;
  /** Makes `batches` end, even while it waits. */
  leave(): void;
}

type Start = (session: Session, end: Step, options: RunOptions) => Running;

let provided: Start | undefined;

/** Called by the face of the library that has a driver. */
export function provideStreams(given: Start): void {
  provided = given;
}

function start(session: Session, end: Step, options: RunOptions): Running {
  if (provided !== undefined && innerSession.getStore() === undefined) return provided(session, end, options);
  throw new FanrayError(
    'A stream was run inside a worker, where that is not available. Run it from the script, or use map() and lines().',
  );
}

export async function runStream(end: Step, options: RunOptions): Promise<unknown[]> {
  const all: unknown[] = [];
  for await (const batch of start(currentSession(), end, { ...options }).batches())
    for (const value of batch) all.push(value);
  return all;
}

export function iterateStream(end: Step, options: RunOptions): AsyncIterableIterator<unknown> {
  const running = start(currentSession(), end, { ...options });
  async function* values(): AsyncGenerator<unknown> {
    for await (const batch of running.batches()) {
      for (const value of batch) {
        options.signal?.throwIfAborted();
        yield value;
      }
    }
  }
  const generator = values();
  return {
    next: () => generator.next(),
    return() {
      running.leave();
      return generator.return(undefined);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
