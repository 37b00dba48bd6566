// Turns the steps of a stream into one function that can be shipped.

import type { Shippable } from '../shipping/from-module.js';
import { withWrapperSpec } from '../shipping/wrapper-spec.js';
import type { PlanNode } from './plan.js';

/**
 * The steps by id, as workers and checkpoints know them. This is part of the code's identity, so its form must not
 * change.
 */
export type StreamProgram = { what: string; fn?: number; args?: readonly unknown[]; instance?: object }[];

/** Describes a step's place in the stream. Stored state is valid only for a step with the same signature. */
export function signatureOf({ step, inputs }: PlanNode): string {
  const from = inputs.map(({ node, route }) => `${node.id} ${route}`);
  return JSON.stringify([step.kind, from, step.parallelism ?? null, step.reduce?.isFinal ?? null]);
}

/** Gives the one function that is shipped for a stream, which wraps all of the user's functions. */
export function shippableOf(nodes: readonly PlanNode[]): Shippable {
  const functions: Shippable[] = [];
  const program: StreamProgram = nodes.map((node) => {
    const { fn, args, instance, text, rows, write } = node.step;
    const files = [text && [text.given, text.encoding ?? null], rows?.settings, write && [write.given, write.settings]];
    const what = signatureOf(node) + files.map((part) => JSON.stringify(part)).join('');
    return { what, ...(fn && { fn: functions.push(fn) - 1 }), ...(args && { args }), ...(instance && { instance }) };
  });
  const standIn = Object.defineProperty(() => {}, 'name', { value: 'stream' });
  return withWrapperSpec(standIn, standIn, () => ({ maker: 'streamed', functions, data: program }));
}
