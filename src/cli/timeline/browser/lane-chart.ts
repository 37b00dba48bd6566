// The chart that has a lane for each worker.

import type { PlacedSpan, Timeline } from '../model.js';
import { colour, element, freshContext } from './elements.js';
import { MARGIN, type View } from './view.js';

/** Lanes thin out to fit the most that is shown at once, and beyond that they scroll. */
const HEIGHT = { lane: 26, thinnest: 4, most: 480 };

/** In the order in which they are painted, so that one failure among thousands of batches still shows. */
export const LOOKS = ['queued', 'awake', 'running', 'cancelled', 'cold', 'retry', 'failed'] as const;

type Look = (typeof LOOKS)[number];

export function hasFailed({ failed, error, fate }: PlacedSpan): boolean {
  return failed !== undefined || error !== undefined || fate === 'lost';
}

function lookOf(span: PlacedSpan): Look {
  if (hasFailed(span)) return 'failed';
  if (span.kind === 'wait') return 'queued';
  if (span.fate !== undefined) return 'cancelled';
  if (span.attempt !== undefined) return 'retry';
  return span.kind === 'actor' ? 'awake' : 'running';
}

/** Only the lanes that are visible are drawn. */
export class LaneChart {
  readonly canvas = element('canvas', '');
  readonly box: HTMLElement;
  readonly #names: readonly string[];
  readonly #lanes: PlacedSpan[][];
  readonly #laneHeight: number;

  constructor({ lanes, spans }: Timeline) {
    this.#names = lanes;
    this.#lanes = lanes.map(() => []);
    for (const span of spans) this.#lanes[span.lane]?.push(span);
    this.#laneHeight = Math.max(HEIGHT.thinnest, Math.min(HEIGHT.lane, Math.floor(HEIGHT.most / lanes.length)));
    const all = element('div', '', this.canvas);
    all.style.height = `${lanes.length * this.#laneHeight}px`;
    this.box = element('div', 'lanes', all);
    Object.assign(this.canvas, { role: 'img', ariaLabel: `What each of ${lanes.length} workers ran over time` });
  }

  draw(view: View): void {
    const each = this.#laneHeight;
    const { scrollTop } = this.box;
    const context = freshContext(this.canvas, Math.min(HEIGHT.most, this.#lanes.length * each));
    const first = Math.floor(scrollTop / each);
    const shown = this.#lanes.slice(first, first + HEIGHT.most / each + 2);
    const bars = new Map<Look, [x: number, y: number, width: number, height: number][]>(
      LOOKS.map((look) => [look, []]),
    );
    const labels: [text: string, x: number, y: number, width: number][] = [];
    Object.assign(context, { fillStyle: colour('line') });
    for (const ms of view.ticks()) context.fillRect(view.xOf(ms), 0, 1, HEIGHT.most);
    Object.assign(context, { fillStyle: colour('muted'), textAlign: 'right' });
    for (const [nth, spans] of shown.entries()) {
      const lane = first + nth;
      const inset = Math.floor(each / 8);
      const y = lane * each - scrollTop + inset;
      const height = each - inset - Math.max(1, inset);
      if (lane % Math.ceil(16 / each) === 0)
        context.fillText(this.#names[lane] ?? '', MARGIN.left - 8, Math.max(6, y + height / 2));
      const add = (look: Look, from: number, to: number, thinner = 0): void => {
        if (to < view.from || from > view.to) return;
        const width = view.xOf(to) - view.xOf(from);
        // A gap shows where one ends and the next begins.
        const drawn = Math.max(look === 'failed' ? 3 : 1, width > 3 ? width - 1 : width);
        bars.get(look)?.push([view.xOf(from), y + thinner, drawn, height - 2 * thinner]);
      };
      for (const span of spans) {
        const { sent, start, ms, coldMs = 0, kind, name } = span;
        const warm = start + Math.min(coldMs, ms);
        const look = lookOf(span);
        if (start > sent && kind !== 'call') add('queued', sent, start, height / 4);
        if (coldMs > 0) add('cold', start, warm);
        add(look, warm, start + ms);
        const width = view.xOf(start + ms) - view.xOf(warm);
        if (each > 15 && width > 50 && look !== 'awake')
          labels.push([name, view.xOf(warm) + 4, y + height / 2, width - 8]);
      }
    }
    for (const [look, rectangles] of bars) {
      context.fillStyle = colour(look);
      for (const rectangle of rectangles) context.fillRect(...rectangle);
    }
    Object.assign(context, { fillStyle: '#fff', textAlign: 'left' });
    for (const [text, x, y, width] of labels) if (context.measureText(text).width < width) context.fillText(text, x, y);
  }

  /** What is drawn on top near a point of the canvas. */
  spanAt(view: View, x: number, y: number): PlacedSpan | undefined {
    const lane = this.#lanes[Math.floor((y + this.box.scrollTop) / this.#laneHeight)] ?? [];
    const from = view.msAt(x - 3);
    const at = view.msAt(x);
    const to = view.msAt(x + 1);
    const near = lane.filter(({ sent, start, ms }) => sent <= to && start + ms >= from);
    return near.find(hasFailed) ?? near.findLast(({ start }) => start <= at) ?? near[0];
  }

  reveal({ lane }: PlacedSpan): void {
    this.box.scrollTop = lane * this.#laneHeight - HEIGHT.most / 2;
  }
}
