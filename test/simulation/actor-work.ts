// What a simulated actor and its callers do, through the real clients and the real loop of a runner.

import type { ActorInit } from '../../src/actors/messages.js';
import { ActorLoop } from '../../src/actors/runner/actor-loop.js';
import { cancel } from '../../src/api/tasks.js';
import type { ActorAddress } from '../../src/protocol/actors.js';
import { packCall } from '../../src/tasks/messages.js';
import type { ObjectRef, Session } from '../../src/tasks/session.js';
import type { Step } from './actor-plan.js';
import { work } from './driver.js';
import { never, type Running } from './runners.js';
import type { Process } from './time.js';

/** How a call ended for its caller: with the length of the log, or an error. */
export type Hear = (step: Step, outcome: unknown) => void;

export const STREAMED = 40;

export function call(session: Session, address: ActorAddress, method: string, ...args: unknown[]): ObjectRef {
  return session.actors.call({ kind: 'call', address, method }, packCall(args, method)).ref;
}

/** Sends the steps in order, without waiting for their outcomes in between. */
export async function play(
  session: Session,
  clock: Process,
  address: ActorAddress,
  steps: readonly Step[],
  hear: Hear,
): Promise<void> {
  const outcomes: Promise<void>[] = [];
  for (const step of steps) {
    if (step.gapMs > 0) await clock.sleep(step.gapMs);
    const ref = call(session, address, 'run', step);
    const stop =
      step.cancelAfterMs === undefined
        ? undefined
        : clock.after(step.cancelAfterMs, () => void cancel(ref).catch(() => {}));
    const tell = (outcome: unknown): void => {
      stop?.();
      hear(step, outcome);
    };
    outcomes.push(ref.then(tell, tell));
  }
  await Promise.all(outcomes);
}

/** A runner's item is an actor's life, the task that a method starts, or a task that calls. */
export function runInRunner(running: Running, [first, steps]: unknown[], hear: Hear): unknown {
  const { event, session, executor } = running;
  if (event.kind === 'actor') return new ActorLoop(logClass(running), session, first as ActorInit).serve();
  if (steps === undefined) return first;
  // Each run of a task is another caller, whose calls are others.
  const run = `${event.attempt.execution.id}-${event.attempt.number}/`;
  return play(
    session,
    executor,
    first as ActorAddress,
    (steps as Step[]).map((step) => ({ ...step, id: run + step.id })),
    hear,
  );
}

function logClass({ session, sleep, crash, killExecutor }: Running): unknown {
  return class {
    log: string[] = [];
    ballast: string;

    constructor(ballast: string) {
      this.ballast = ballast;
    }

    async run({ id, ms, does }: Step): Promise<unknown> {
      const given = does === 'nest' ? await session.submit(work, { crashRetries: 50 }, [id]).ref : id;
      if (ms > 0) await sleep(ms);
      if (does === 'throw') throw new Error(`${id} threw`);
      const length = this.log.push(given as string);
      if (does === 'crash') return crash() ?? never();
      if (does === 'fatal') return killExecutor() ?? never();
      return does === 'stream' ? count() : length;
    }

    read(): string[] {
      return this.log;
    }
  };
}

function* count(): Generator<number> {
  for (let nth = 0; nth < STREAMED; nth++) yield nth;
}
