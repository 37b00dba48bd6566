import type { Subject } from '../../report/subject.js';
import type { Node, Stage } from '../plan.js';
import type { Snapshot } from './checkpoint.js';
import type { FeedParts, Taken } from './feed.js';

/** Counts what the sources have given to finished epochs: elements, or bytes if they all read text. */
export class StreamProgress {
  readonly #subject: Subject;
  readonly #counted: readonly Stage[];

  constructor(
    { subject, inputs }: { subject: Subject; inputs: FeedParts['inputs'] },
    fed: readonly Stage[],
    { positions }: Snapshot,
  ) {
    const sourceOf = ({ nodes }: Stage): Node => nodes[0] as Node;
    const ofElements = fed.filter((stage) => sourceOf(stage).step.kind !== 'text');
    this.#subject = subject;
    this.#counted = ofElements.length > 0 ? ofElements : fed;
    subject.isBytes = ofElements.length === 0;
    let total = 0;
    for (const node of this.#counted.map(sourceOf)) {
      total += inputs.get(node)?.length ?? Number.NaN;
      if (inputs.has(node))
        subject.counts.replayed += (positions[node.id] as { count: number } | undefined)?.count ?? 0;
    }
    subject.counts.completed = subject.counts.replayed;
    subject.total = Number.isNaN(total) || this.#counted.length < fed.length ? undefined : total;
  }

  add(taken: ReadonlyMap<Stage, Taken>): void {
    for (const stage of this.#counted) {
      const { amount = 0, textBytes = amount } = taken.get(stage) ?? {};
      this.#subject.counts.completed += textBytes;
    }
  }
}
