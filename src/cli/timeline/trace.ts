// Renders a timeline as a Chrome trace.

import type { Timeline } from './model.js';

/** The Chrome trace format, whose times are microseconds. A worker is a thread, and waiting is an async event. */
export function traceOf({ head, lanes, spans }: Timeline): string {
  const pid = 1;
  const names = [
    { ph: 'M', name: 'process_name', pid, tid: 0, args: { name: head.script } },
    ...lanes.map((name, lane) => ({ ph: 'M', name: 'thread_name', pid, tid: lane + 1, args: { name } })),
  ];
  const events = spans.flatMap(({ name, kind, lane, sent, start, ms, coldMs, ...args }, id) => {
    const on = { pid, tid: lane + 1, ts: 1000 * start };
    const waiting = { ...on, name: `${name} queued`, cat: 'queued', id };
    return [
      ...(start > sent
        ? [
            { ...waiting, ph: 'b', ts: 1000 * sent },
            { ...waiting, ph: 'e' },
          ]
        : []),
      { ...on, ph: 'X', name: args.cause ? `waiting for ${args.cause}` : name, cat: kind, dur: 1000 * ms, args },
      ...(coldMs ? [{ ...on, ph: 'X', name: 'cold start', cat: 'cold', dur: 1000 * Math.min(coldMs, ms) }] : []),
    ];
  });
  return JSON.stringify({ displayTimeUnit: 'ms', otherData: { run: head.id }, traceEvents: [...names, ...events] });
}
