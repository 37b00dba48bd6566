// A Parzen estimator: a density made of one kernel around each of some points, and one wide kernel for the whole space.

import { normal, pick, type Random } from './random.js';

/** A range goes from 0 to 1, and `step` is an integer's share of that. A list has the positions from 0 up to `count`. */
export type Axis = { is: 'range'; step: number } | { is: 'list'; count: number };

/** A kernel along one axis. In a list, `width` is the chance of a fresh draw in place of the centre. */
interface Kernel {
  centre: number;
  width: number;
  /** In a range, the factor that makes up for what the ends cut off. */
  scale: number;
}

/** No kernel is narrower than this, nor than a width that shrinks as points are added, nor than this part of a step. */
const LEAST_WIDTH = { ever: 0.01, exponent: 1.5, ofStep: 0.4 };

/** The higher this is, the more often a list's other values are tried. */
const LIST_SPREAD = 0.5;

export class ParzenEstimator {
  readonly #axes: readonly Axis[];
  readonly #weights: number[];
  /** The kernels by axis, and then by point. The wide one is last. */
  readonly #kernels: Kernel[][];

  /** The wide kernel weighs as much as an average point. */
  constructor(axes: readonly Axis[], points: readonly (readonly number[])[], weights = points.map(() => 1)) {
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    const wide = 1 / (points.length + 1);
    this.#axes = axes;
    this.#weights = [...weights.map((weight) => ((1 - wide) * weight) / total), wide];
    this.#kernels = axes.map((axis, at) =>
      kernelsAlong(
        axis,
        points.map((point) => point[at] as number),
      ),
    );
  }

  draw(random: Random): number[] {
    const nth = pick(this.#weights, random);
    return this.#axes.map((axis, at) => {
      const { centre, width } = (this.#kernels[at] as Kernel[])[nth] as Kernel;
      if (axis.is === 'list') return random() < width ? Math.floor(random() * axis.count) : centre;
      for (;;) {
        const place = centre + width * normal(random);
        if (place >= 0 && place < 1) return place;
      }
    });
  }

  /**
   * Gives two logarithms of the density at a point. `joint` takes the axes together, and so sees how parameters interact.
   * `marginal` takes each axis by itself, which needs fewer points.
   */
  logDensity(point: readonly number[]): { joint: number; marginal: number } {
    const products = this.#weights.map(Math.log);
    let marginal = 0;
    for (const [at, axis] of this.#axes.entries()) {
      let sum = 0;
      (this.#kernels[at] as Kernel[]).forEach((kernel, nth) => {
        const log = logKernel(axis, kernel, point[at] as number);
        (products[nth] as number) += log;
        sum += (this.#weights[nth] as number) * Math.exp(log);
      });
      marginal += Math.log(sum);
    }
    const most = Math.max(...products);
    return { joint: most + Math.log(products.reduce((sum, log) => sum + Math.exp(log - most), 0)), marginal };
  }
}

/** In a range, a kernel reaches to the further of its two neighbours. So it is narrow where points are dense. */
function kernelsAlong(axis: Axis, centres: readonly number[]): Kernel[] {
  const { length } = centres;
  if (axis.is === 'list') {
    const width = (LIST_SPREAD * axis.count) / (length + axis.count);
    return [...centres.map((centre) => ({ centre, width, scale: 0 })), { centre: 0, width: 1, scale: 0 }];
  }
  const least = Math.max(LEAST_WIDTH.ever, (length + 1) ** -LEAST_WIDTH.exponent, LEAST_WIDTH.ofStep * axis.step);
  const sorted = [...centres.entries()].sort(([, a], [, b]) => a - b);
  const kernels = new Array<Kernel>(length);
  sorted.forEach(([nth, centre], at) => {
    const [below = centre, above = centre] = [sorted[at - 1]?.[1], sorted[at + 1]?.[1]];
    kernels[nth] = rangeKernel(centre, Math.max(least, centre - below, above - centre));
  });
  return [...kernels, rangeKernel(0.5, 1)];
}

function rangeKernel(centre: number, width: number): Kernel {
  return { centre, width, scale: -Math.log(width * (normalCdf((1 - centre) / width) - normalCdf(-centre / width))) };
}

/** A factor that all the kernels of an axis share is left out. */
function logKernel(axis: Axis, { centre, width, scale }: Kernel, place: number): number {
  if (axis.is === 'range') return scale - ((place - centre) / width) ** 2 / 2;
  return Math.log(width / axis.count + (place === centre ? 1 - width : 0));
}

/** The logistic approximation of Bowling and others (2009), which is within 0.0002. */
function normalCdf(z: number): number {
  return 1 / (1 + Math.exp(-1.5976 * z - 0.07056 * z ** 3));
}
