// Helpers that build the page's elements.

type Child = Node | string;

/** A string among the children becomes a text node, so nothing is ever parsed as HTML. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function table(title: string, heads: string[], rows: Child[][]): HTMLElement {
  const line = (tag: 'th' | 'td', cells: Child[]): HTMLElement =>
    element('tr', '', ...cells.map((cell) => element(tag, '', cell)));
  const lines = element('table', '', line('th', heads), ...rows.map((row) => line('td', row)));
  return element('section', title.toLowerCase().split(' ')[0] ?? '', element('h2', '', title), lines);
}

/** The value of one of the style sheet's colours. */
export function colour(name: string): string {
  return getComputedStyle(document.body).getPropertyValue(`--${name}`);
}

/** Sizes a canvas to its box on this screen, which clears it. */
export function freshContext(canvas: HTMLCanvasElement, height: number): CanvasRenderingContext2D {
  canvas.style.height = `${height}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const context = canvas.getContext('2d') as CanvasRenderingContext2D;
  context.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(context, { font: '11px system-ui, sans-serif', textBaseline: 'middle' });
}
