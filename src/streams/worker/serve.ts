import { currentSession } from '../../tasks/session.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { SourceJob, StageJob } from '../jobs.js';
import type { StreamProgram } from '../program.js';
import type { StreamSource } from '../stream.js';
import { type Given, instantiate } from './operator.js';
import { runSource } from './source.js';
import { StageRun } from './stage.js';

/** On a worker: the function of all a stream's tasks. It is made from the user's functions, and then the program. */
export function makeStreamed(...ingredients: unknown[]): (job: StageJob | SourceJob, ...inputs: Buffer[]) => unknown {
  return (job, ...inputs) => serveJob(currentSession() as WorkerSession, ingredients, job, inputs);
}

export function serveJob(
  session: WorkerSession,
  ingredients: readonly unknown[],
  job: StageJob | SourceJob,
  inputs: readonly Buffer[],
): unknown {
  const program = ingredients.at(-1) as StreamProgram;
  const givenOf = (id: number): Given => ({ ...program[id], fn: ingredients[program[id]?.fn as number] });
  session.channel.runnerContext.place = { actorId: undefined, index: job.index, parallelism: job.parallelism };
  if (job.kind === 'stage') return new StageRun(session, givenOf, job, inputs).run();
  return runSource(session, job, () => instantiate(givenOf(job.id)) as StreamSource<unknown>, inputs[0]);
}
