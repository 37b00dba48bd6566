import type { ReportScope } from '../../report/report-scope.js';
import type { Node, Stage } from '../plan.js';
import type { StreamSnapshot } from './checkpoint.js';
import type { EpochSourceParts, Taken } from './epoch-source.js';

/** Counts what the sources have given to finished epochs: elements, or bytes if they all read text. */
export class StreamProgress {
  readonly #reportScope: ReportScope;
  readonly #counted: readonly Stage[];

  constructor(
    { reportScope, inputs }: { reportScope: ReportScope; inputs: EpochSourceParts['inputs'] },
    fed: readonly Stage[],
    { positions }: StreamSnapshot,
  ) {
    const sourceOf = ({ nodes }: Stage): Node => nodes[0] as Node;
    const ofElements = fed.filter((stage) => sourceOf(stage).step.kind !== 'text');
    this.#reportScope = reportScope;
    this.#counted = ofElements.length > 0 ? ofElements : fed;
    reportScope.isBytes = ofElements.length === 0;
    let total = 0;
    for (const node of this.#counted.map(sourceOf)) {
      total += inputs.get(node)?.length ?? Number.NaN;
      if (inputs.has(node))
        reportScope.counts.replayed += (positions[node.id] as { count: number } | undefined)?.count ?? 0;
    }
    reportScope.counts.completed = reportScope.counts.replayed;
    reportScope.total = Number.isNaN(total) || this.#counted.length < fed.length ? undefined : total;
  }

  add(taken: ReadonlyMap<Stage, Taken>): void {
    for (const stage of this.#counted) {
      const { amount = 0, textBytes = amount } = taken.get(stage) ?? {};
      this.#reportScope.counts.completed += textBytes;
    }
  }
}
