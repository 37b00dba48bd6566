// Numbers the steps of a stream, chooses their parallelism, and fuses them into stages.

import { isClassStep, isRouter, isSourceStep, type Step } from './graph.js';

/** How the elements of one step reach the instances of the next. `routed` is by `keyBy` or `partitionBy`. */
export type Route = 'spread' | 'forward' | 'broadcast' | 'routed';

/** The parallelism of steps that name none. */
export interface Widths {
  plain: number;
  /** This is smaller, because each instance before a shuffle stores a piece for each instance after it. */
  routed: number;
}

/**
 * A step in one run. Its `id` names its state in a checkpoint, so the order of numbering is part of the stored format.
 */
export interface PlanNode {
  id: number;
  step: Step;
  inputs: { node: PlanNode; route: Route }[];
  outputs: PlanNode[];
}

/** Steps that are fused: each instance runs them all in one task. */
export interface Stage {
  nodes: PlanNode[];
  parallelism: number;
  inputs: { stage: Stage; route: Route }[];
  outputs: Stage[];
  /**
   * Whether the elements of its instances are interleaved in the stream's order, so that a later stage must sort them.
   */
  isScattered: boolean;
}

export function widthsFor(concurrency: number): Widths {
  return { plain: Math.min(concurrency, 64), routed: Math.min(concurrency, 8) };
}

/** Lists all the steps that `end` depends on, each after its inputs. */
export function nodesOf(end: Step): PlanNode[] {
  const nodes: PlanNode[] = [];
  const shared = new Map<Step, PlanNode>();
  const visit = (step: Step): PlanNode => {
    const known = shared.get(step);
    if (known !== undefined) return known;
    const inputs = step.inputs.map(({ step: from, route = 'spread' as const }) => ({
      node: visit(from),
      route: isRouter(from) ? ('routed' as const) : route,
    }));
    const node: PlanNode = { id: nodes.length, step, inputs, outputs: [] };
    for (const input of inputs) input.node.outputs.push(node);
    nodes.push(node);
    // A router divides its elements among the instances of one step, so each step after it gets one of its own.
    if (!isRouter(step)) shared.set(step, node);
    return node;
  };
  visit(end);
  return nodes;
}

/** The stages, each after its inputs. */
export function planStages(nodes: readonly PlanNode[], widths: Widths): Stage[] {
  const stageOf = new Map<PlanNode, Stage>();
  for (const node of nodes) {
    const inputs = node.inputs.map(({ node: from, route }) => ({
      stage: stageOf.get(from) as Stage,
      route: node.step.kind === 'end' ? ('spread' as const) : route,
    }));
    const parallelism = parallelismOf(node, inputs, widths);
    const before = inputs[0]?.stage;
    if (before?.parallelism === parallelism && canFuse(node)) {
      before.nodes.push(node);
      stageOf.set(node, before);
      continue;
    }
    const isScattered = parallelism > 1 && inputs.some(({ stage, route }) => route === 'routed' || stage.isScattered);
    const stage: Stage = { nodes: [node], parallelism, inputs, outputs: [], isScattered };
    for (const input of inputs) input.stage.outputs.push(stage);
    stageOf.set(node, stage);
  }
  return [...new Set(stageOf.values())];
}

function parallelismOf({ step, inputs: from }: PlanNode, inputs: Stage['inputs'], widths: Widths): number {
  if (step.kind === 'end' || isSourceStep(step)) return step.parallelism ?? 1;
  const forwarded = inputs.filter(({ route }) => route === 'forward').map(({ stage }) => stage.parallelism);
  const chosen = step.parallelism ?? forwarded[0];
  const other = forwarded.find((parallelism) => parallelism !== chosen);
  if (other !== undefined) {
    throw new RangeError(
      `forward() leads from a step with a parallelism of ${other} to a ${step.kind} with one of ${chosen}. Make them ` +
        'the same, or leave forward() out.',
    );
  }
  if (chosen !== undefined) return chosen;
  if (inputs.some(({ route }) => route !== 'spread')) return widths.routed;
  // What a class counts or remembers must not depend on the machine.
  if (isClassStep(step)) return 1;
  return Math.max(
    ...inputs.map(({ stage }, at) => (isSourceStep(from[at]?.node.step as Step) ? widths.plain : stage.parallelism)),
  );
}

/** Branches and unions are not fused, so that no two steps are ever given the same object. */
function canFuse({ step, inputs }: PlanNode): boolean {
  const [{ node: before, route }] = inputs as [PlanNode['inputs'][number]];
  const isLine = inputs.length === 1 && before.outputs.length === 1 && (route === 'spread' || route === 'forward');
  return isLine && step.kind !== 'end' && !isSourceStep(before.step) && !step.isUnchained && !before.step.isUnchained;
}

/**
 * Gives an instance's place in an epoch's order. The places rotate, so that small epochs go to each instance in turn.
 */
export function rankOf(index: number, parallelism: number, epoch: number): number {
  return (index + parallelism - (epoch % parallelism)) % parallelism;
}
