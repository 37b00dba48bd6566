// The chart of running and queued batches, and of cost.

import { showCount, showUsd } from '../../../report/figures.js';
import type { PlacedSpan } from '../model.js';
import { colour, element, freshContext } from './elements.js';
import { MARGIN, type View } from './view.js';

const HEIGHT = 140;
const TOP = 10;
const BOTTOM = 116;

/** From this time on, so many were running and queued, and this much had been spent. */
type Step = { at: number; running: number; queued: number; usd: number };

export function stepsOf(spans: readonly PlacedSpan[]): Step[] {
  const changes = spans
    .filter(({ kind }) => kind !== 'call')
    .flatMap(({ sent, start, ms, usd = 0 }): Step[] => [
      { at: sent, running: 0, queued: 1, usd: 0 },
      { at: start, running: 1, queued: -1, usd: 0 },
      { at: start + ms, running: -1, queued: 0, usd },
    ])
    .sort((a, b) => a.at - b.at);
  const now = { running: 0, queued: 0, usd: 0 };
  return changes.flatMap((change, nth) => {
    for (const part of ['running', 'queued', 'usd'] as const) now[part] += change[part];
    return changes[nth + 1]?.at === change.at ? [] : { at: change.at, ...now };
  });
}

/** How many batches were running and queued over time, and what those that had ended cost. It has the time axis. */
export class LoadChart {
  readonly canvas = element('canvas', 'load');
  readonly #steps: readonly Step[];
  readonly #most: number;

  constructor(steps: readonly Step[]) {
    this.#steps = steps;
    this.#most = steps.reduce((most, { running, queued }) => Math.max(most, running + queued), 1);
    Object.assign(this.canvas, { role: 'img', ariaLabel: 'Batches running and queued over time' });
  }

  draw(view: View): void {
    const context = freshContext(this.canvas, HEIGHT);
    const columns = this.#columns(view);
    const heightOf = (count: number): number => ((BOTTOM - TOP) * count) / this.#most;
    for (const part of ['queued', 'running'] as const) {
      context.fillStyle = colour(part === 'running' ? 'load' : part);
      for (const [x, column] of columns.entries()) {
        const height = heightOf(column.running + (part === 'queued' ? column.queued : 0));
        context.fillRect(MARGIN.left + x, BOTTOM - height, 1, height);
      }
    }
    Object.assign(context, { fillStyle: colour('muted'), textAlign: 'right' });
    context.fillText(`${showCount(this.#most)} at once`, MARGIN.left - 8, TOP);
    context.fillText('0', MARGIN.left - 8, BOTTOM);
    context.textAlign = 'center';
    for (const ms of view.ticks()) {
      context.fillRect(view.xOf(ms), BOTTOM, 1, 4);
      context.fillText(`${Number((ms / 1000).toFixed(4))} s`, view.xOf(ms), BOTTOM + 14);
    }
    const allUsd = this.#steps.at(-1)?.usd ?? 0;
    if (allUsd === 0) return;
    Object.assign(context, { strokeStyle: colour('cost'), fillStyle: colour('cost'), lineWidth: 2, textAlign: 'left' });
    for (const [x, { usd }] of columns.entries())
      context.lineTo(MARGIN.left + x, BOTTOM - heightOf((this.#most * usd) / allUsd));
    context.stroke();
    context.fillText(showUsd(allUsd), view.width - MARGIN.right + 6, TOP);
  }

  /** The average over each column of pixels. */
  #columns(view: View): Omit<Step, 'at'>[] {
    const steps = this.#steps;
    let next = 0;
    return Array.from({ length: Math.floor(view.plotWidth) }, (_, x) => {
      const from = view.msAt(MARGIN.left + x);
      const to = view.msAt(MARGIN.left + x + 1);
      const column = { running: 0, queued: 0 };
      for (let at = from; at < to; ) {
        while ((steps[next]?.at ?? Number.POSITIVE_INFINITY) <= at) next++;
        const { running, queued } = steps[next - 1] ?? { running: 0, queued: 0 };
        const until = Math.min(to, steps[next]?.at ?? to);
        column.running += (running * (until - at)) / (to - from);
        column.queued += (queued * (until - at)) / (to - from);
        at = until;
      }
      while ((steps[next]?.at ?? Number.POSITIVE_INFINITY) <= to + 1e-6) next++;
      return { ...column, usd: steps[next - 1]?.usd ?? 0 };
    });
  }
}
