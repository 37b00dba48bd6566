// Feeds a stream's progress bar.

import type { ReportScope } from '../../report/report-scope.js';
import type { PlanNode, Stage } from '../plan.js';
import type { StreamSnapshot } from './checkpoint.js';
import type { EpochSourceParts, SourceOutput } from './epoch-source.js';

/** Counts what the sources have given to finished epochs: elements, or bytes if they all read text. */
export class StreamProgress {
  readonly #scope: ReportScope;
  readonly #counted: readonly Stage[];

  constructor(
    { scope, inputs }: { scope: ReportScope; inputs: EpochSourceParts['inputs'] },
    sourceStages: readonly Stage[],
    { positions }: StreamSnapshot,
  ) {
    const sourceOf = ({ nodes }: Stage): PlanNode => nodes[0] as PlanNode;
    const ofElements = sourceStages.filter((stage) => sourceOf(stage).step.kind !== 'text');
    this.#scope = scope;
    this.#counted = ofElements.length > 0 ? ofElements : sourceStages;
    scope.isBytes = ofElements.length === 0;
    let total = 0;
    for (const node of this.#counted.map(sourceOf)) {
      total += inputs.get(node)?.length ?? Number.NaN;
      if (inputs.has(node)) scope.counts.replayed += (positions[node.id] as { count: number } | undefined)?.count ?? 0;
    }
    scope.counts.completed = scope.counts.replayed;
    scope.total = Number.isNaN(total) || this.#counted.length < sourceStages.length ? undefined : total;
  }

  add(taken: ReadonlyMap<Stage, SourceOutput>): void {
    for (const stage of this.#counted) {
      const { amount = 0, textBytes = amount } = taken.get(stage) ?? {};
      this.#scope.counts.completed += textBytes;
    }
  }
}
