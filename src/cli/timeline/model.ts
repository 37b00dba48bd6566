// The data that the command passes to the page.

import type { RunHead, Span } from '../../report/spans.js';

/** A span whose times count from the start of its run. `lane` is its place among the lanes. */
export interface PlacedSpan extends Omit<Span, 'worker'> {
  lane: number;
}

/** A run, laid out. It is all that the page's script is given. */
export interface Timeline {
  head: RunHead;
  lanes: string[];
  /** In the order of their starts. */
  spans: PlacedSpan[];
  /** What is not shown, in sentences. */
  gaps: string[];
}
