// The script of a timeline's page.
import type { PlacedSpan, Timeline } from '../model.js';
import { element } from './elements.js';
import { addGestures } from './gestures.js';
import { LaneChart, LOOKS } from './lane-chart.js';
import { LoadChart, stepsOf } from './load-chart.js';
import { costTable, describe, failureTable, tiles, waitTable, workTable } from './summary.js';
import { View } from './view.js';

const NAMES: Record<string, string> = { awake: 'actor awake', cold: 'cold start', cost: "workers' cost so far" };

const timeline: Timeline = JSON.parse(document.getElementById('timeline')?.textContent ?? '');
const { head, spans, gaps } = timeline;
const isPaid = head.stack !== undefined;
const steps = stepsOf(spans.filter(({ kind }) => kind !== 'wait'));
const load = new LoadChart(steps);
const lanes = new LaneChart(timeline);
const charts = element('div', 'charts', load.canvas, lanes.box);
const tip = element('div', 'tip');
const view = new View(head.endedAt - head.startedAt, drawSoon);
let isDue = false;

function drawSoon(): void {
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    view.width = lanes.canvas.clientWidth;
    load.canvas.style.width = `${view.width}px`;
    load.draw(view);
    lanes.draw(view);
  });
}

function goTo(span: PlacedSpan): void {
  const room = Math.max(20, span.start + span.ms - span.sent);
  view.show(span.sent - 2 * room, span.start + span.ms + 2 * room);
  lanes.reveal(span);
  charts.scrollIntoView({ block: 'nearest' });
}

const looks = [
  ...LOOKS.filter((look) => look !== 'awake' || spans.some(({ kind }) => kind === 'actor')),
  ...(isPaid ? ['cost'] : []),
];
const legend = element('div', 'legend', ...looks.map((look) => element('span', `key-${look}`, NAMES[look] ?? look)));
const where = isPaid ? `the stack ${head.stack}` : 'this machine';
document.title = `${head.script} · fanray timeline`;
document.body.append(
  element('h1', '', head.script),
  element('p', '', `Run ${head.id} on ${where}, ${new Date(head.startedAt).toLocaleString()}`),
  ...gaps.map((gap) => element('p', 'gap', gap)),
  tiles(
    timeline,
    steps.reduce((most, { running }) => Math.max(most, running), 0),
  ),
  element('div', 'controls', legend, element('div', '', ...addGestures(charts, view))),
  charts,
  element('p', '', 'Point at a bar for its details. Drag to zoom in, and double-click to see the whole run.'),
  element('div', 'tables', workTable(timeline), ...waitTable(timeline), ...(isPaid ? [costTable(timeline)] : [])),
  ...failureTable(timeline, goTo),
  tip,
);

lanes.canvas.addEventListener('pointermove', ({ offsetX, offsetY, clientX, clientY }) => {
  const span = lanes.spanAt(view, offsetX, offsetY);
  tip.replaceChildren(...(span ? describe(span, timeline.lanes) : []));
  tip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${clientY + tip.offsetHeight + 20 > innerHeight ? clientY - tip.offsetHeight - 10 : clientY + 14}px`;
});
lanes.canvas.addEventListener('pointerleave', () => tip.replaceChildren());
lanes.box.addEventListener('scroll', drawSoon);
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', drawSoon);
new ResizeObserver(drawSoon).observe(lanes.box);
