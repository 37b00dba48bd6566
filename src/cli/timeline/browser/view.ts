// Converts between times and pixels.

/** The room for labels at each side of a chart. */
export const MARGIN = { left: 84, right: 64 };

const NARROWEST_MS = 5;

/** The stretch of time that the charts show. */
export class View {
  from = 0;
  to: number;
  /** The width of a whole chart, margins included. */
  width = 0;
  readonly #wholeMs: number;
  readonly #onChange: () => void;

  constructor(wholeMs: number, onChange: () => void) {
    this.to = this.#wholeMs = Math.max(NARROWEST_MS, wholeMs);
    this.#onChange = onChange;
  }

  get plotWidth(): number {
    return Math.max(1, this.width - MARGIN.left - MARGIN.right);
  }

  xOf(ms: number): number {
    return MARGIN.left + this.plotWidth * Math.max(0, Math.min(1, (ms - this.from) / (this.to - this.from)));
  }

  msAt(x: number): number {
    return this.from + ((x - MARGIN.left) / this.plotWidth) * (this.to - this.from);
  }

  /** Round times, about a hundred pixels apart. */
  ticks(): number[] {
    const least = (100 * (this.to - this.from)) / this.plotWidth;
    const power = 10 ** Math.floor(Math.log10(least));
    const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
    const first = Math.ceil(this.from / step);
    return Array.from({ length: Math.floor(this.to / step) - first + 1 }, (_, at) => (first + at) * step);
  }

  show(from = 0, to = this.#wholeMs): void {
    const length = Math.min(this.#wholeMs, Math.max(NARROWEST_MS, to - from));
    this.from = Math.max(0, Math.min(from, this.#wholeMs - length));
    this.to = this.from + length;
    this.#onChange();
  }

  /** Keeps `around` where it is. */
  zoom(factor: number, around = (this.from + this.to) / 2): void {
    this.show(around - (around - this.from) / factor, around + (this.to - around) / factor);
  }

  /** Moves by a share of the time that is shown. */
  pan(share: number): void {
    const ms = share * (this.to - this.from);
    this.show(this.from + ms, this.to + ms);
  }
}
