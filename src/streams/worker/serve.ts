// The function that a worker runs for every task of a stream.

import { memoize } from '../../common/collections.js';
import { runFileTask } from '../../files/rows/tasks.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { StreamWork } from '../messages.js';
import type { StreamProgram } from '../program.js';
import type { StreamSource } from '../types.js';
import { rowsHostOf } from './file-steps.js';
import { instantiate, type StepDefinition } from './operator.js';
import { runSource } from './source.js';
import { StageRun } from './stage.js';

/** `parts` are the user's functions, followed by the program. */
export function makeStreamed(
  session: WorkerSession,
  ...parts: unknown[]
): (task: StreamWork, ...inputs: Buffer[]) => unknown {
  return (task, ...inputs) => runStreamTask(session, parts, task, inputs);
}

const definitionsOf = memoize((program: StreamProgram, parts: readonly unknown[]): StepDefinition[] =>
  program.map((step) => ({ ...step, fn: parts[step.fn as number] })),
);

export function runStreamTask(
  session: WorkerSession,
  parts: readonly unknown[],
  task: StreamWork,
  inputs: readonly Buffer[],
): unknown {
  if (task.kind !== 'stage' && task.kind !== 'source') return runFileTask(rowsHostOf(session), task, inputs[0]);
  const definitions = definitionsOf(parts.at(-1) as StreamProgram, parts);
  const definitionOf = (id: number): StepDefinition => definitions[id] as StepDefinition;
  session.channel.context.place = { actorId: undefined, index: task.index, parallelism: task.parallelism };
  if (task.kind === 'stage') return new StageRun(session, definitionOf, task, inputs).run();
  return runSource(
    session,
    task,
    () => instantiate(definitionOf(task.id), session.channel.context.constants) as StreamSource<unknown>,
    inputs[0],
  );
}
