import type { Shippable } from '../shipping/from-module.js';
import { withWrapperSpec } from '../shipping/wrapper-spec.js';
import type { PlanNode } from './plan.js';

/** By id, each step as workers and checkpoints know it. It goes into the code's identity, so its form must not change. */
export type StreamProgram = { what: string; fn?: number; args?: readonly unknown[]; instance?: object }[];

/** What must be the same for stored state to have a meaning. */
export function signatureOf({ step, inputs }: PlanNode): string {
  const from = inputs.map(({ node, route }) => `${node.id} ${route}`);
  return JSON.stringify([step.kind, from, step.parallelism ?? null, step.reduce?.isFinal ?? null]);
}

/** The one function that is shipped for a stream. It stands for all of the user's. */
export function shippableOf(nodes: readonly PlanNode[]): Shippable {
  const functions: Shippable[] = [];
  const program: StreamProgram = nodes.map((node) => {
    const { fn, args, instance, text } = node.step;
    const what = signatureOf(node) + (text ? JSON.stringify([text.given, text.encoding ?? null]) : '');
    return { what, ...(fn && { fn: functions.push(fn) - 1 }), ...(args && { args }), ...(instance && { instance }) };
  });
  const standIn = Object.defineProperty(() => {}, 'name', { value: 'stream' });
  return withWrapperSpec(standIn, standIn, () => ({ maker: 'streamed', functions, data: program }));
}
