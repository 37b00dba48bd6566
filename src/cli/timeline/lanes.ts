// Lays a stored run out in lanes.

import { showCount } from '../../report/figures.js';
import { MAX_SPANS } from '../../report/recorder.js';
import type { StoredRun } from '../runs.js';
import type { Timeline } from './model.js';

/** Numbers the workers in the order in which they first ran. Batches that none started get a further lane, and so do waits. */
export function timelineOf({ head, spans, missing }: StoredRun): Timeline {
  const sorted = spans.toSorted((a, b) => a.start - b.start || b.ms - a.ms);
  const workers = [...new Set(sorted.flatMap(({ worker }) => worker ?? []))];
  const laneOf = new Map<string | undefined, number>(workers.map((worker, at) => [worker, at]));
  const lanes = workers.map((_, at) => `worker ${at + 1}`);
  if (sorted.some(({ worker, kind }) => worker === undefined && kind !== 'wait')) lanes.push('no worker');
  if (sorted.some(({ kind }) => kind === 'wait')) lanes.push('waiting');
  const gaps = [
    head.unfinished > 0 &&
      `The run is still going, or was killed. ${showCount(head.unfinished)} of its batches or actors had not ended, and are not shown.`,
    head.unfinished === 0 && head.pages === 0 && 'The run sent no batch, as happens when all of it is replayed.',
    head.dropped > 0 &&
      `The last ${showCount(head.dropped)} events are left out, as a run keeps ${showCount(MAX_SPANS)}.`,
    missing > 0 && `${missing} of its ${head.pages} pages of events were not stored, or have expired.`,
  ];
  return {
    head,
    lanes,
    spans: sorted.map(({ worker, sent, start, ...rest }) => ({
      ...rest,
      lane: laneOf.get(worker) ?? (rest.kind === 'wait' ? lanes.length - 1 : workers.length),
      sent: sent - head.startedAt,
      start: start - head.startedAt,
    })),
    gaps: gaps.filter((gap) => gap !== false),
  };
}
