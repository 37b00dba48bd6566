// Zooming and panning.

import { element } from './elements.js';
import type { View } from './view.js';

/** Lets the mouse and the keyboard move the view over `charts`. Returns buttons that do the same. */
export function addGestures(charts: HTMLElement, view: View): HTMLElement[] {
  const band = charts.appendChild(element('div', 'band'));
  const xOf = ({ clientX }: MouseEvent): number => clientX - charts.getBoundingClientRect().left;
  let from: number | undefined;
  charts.addEventListener('pointerdown', (event) => {
    if (event.target instanceof HTMLCanvasElement && event.button === 0) from = xOf(event);
  });
  addEventListener('pointermove', (event) => {
    if (from === undefined) return;
    Object.assign(band.style, { left: `${Math.min(from, xOf(event))}px`, width: `${Math.abs(xOf(event) - from)}px` });
  });
  const release = (event: PointerEvent): void => {
    const a = from ?? xOf(event);
    const b = xOf(event);
    if (event.type === 'pointerup' && Math.abs(a - b) > 4)
      view.show(view.msAt(Math.min(a, b)), view.msAt(Math.max(a, b)));
    from = undefined;
    band.style.width = '0';
  };
  addEventListener('pointerup', release);
  addEventListener('pointercancel', release);
  charts.addEventListener('dblclick', () => view.show());
  charts.addEventListener(
    'wheel',
    (event) => {
      if (event.ctrlKey) view.zoom(Math.exp(-event.deltaY / 200), view.msAt(xOf(event)));
      else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) view.pan(event.deltaX / view.plotWidth);
      else return;
      event.preventDefault();
    },
    { passive: false },
  );
  const moves = {
    Earlier: () => view.pan(-0.5),
    Later: () => view.pan(0.5),
    'Zoom in': () => view.zoom(2),
    'Zoom out': () => view.zoom(0.5),
    'Whole run': () => view.show(),
  };
  return Object.entries(moves).map(([name, onclick]) => Object.assign(element('button', '', name), { onclick }));
}
