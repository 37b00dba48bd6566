// The tree-structured Parzen estimator (Bergstra and others, 2011). It fits one density to the best trials and another to
// the rest, draws candidates from the first, and takes the candidate at which the ratio of the two is highest.

import { type Axis, ParzenEstimator } from './parzen.js';
import type { Random } from './random.js';
import { fromUnit, type Parameter, type Point, sizeOf, toUnit } from './search-space.js';
import { KIND } from './space.js';

const GOOD = { share: 0.1, most: 25 };
const CANDIDATES = 24;

/** The other trials are thinned out to this many, so that a suggestion takes no longer as a study grows. */
const MOST_OTHERS = 250;

/** How much the ratio of the marginal densities counts beside that of the joint ones. */
const MARGINAL_WEIGHT = 0.5;

/** The trials of one combination of the grids. */
export interface Observations {
  /** Those that have a score, from the best to the worst. There is at least one. */
  ranked: readonly Point[];
  /** Those that have failed, and those that are still running, which count as bad so that parallel trials spread out. */
  unranked: readonly Point[];
  isKnown(point: Point): boolean;
}

/** Gives nothing if every candidate has been tried already, as happens in a small space. */
export function suggest(parameters: readonly Parameter[], trials: Observations, random: Random): Point | undefined {
  const { ranked, unranked, isKnown } = trials;
  const searched = [...parameters.entries()].filter(([, { domain }]) => domain[KIND] !== 'grid' && sizeOf(domain) > 1);
  const axes = searched.map(
    ([, { domain }]): Axis =>
      'values' in domain ? { is: 'list', count: sizeOf(domain) } : { is: 'range', step: 1 / sizeOf(domain) },
  );
  const placeOf = (point: Point): number[] =>
    searched.map(([at, { domain }]) =>
      'values' in domain ? (point[at] as number) : toUnit(domain, point[at] as number),
    );
  const pointAt = (place: readonly number[]): Point => {
    const point = [...(ranked[0] as Point)];
    for (const [nth, [at, { domain }]] of searched.entries())
      point[at] = 'values' in domain ? (place[nth] as number) : fromUnit(domain, place[nth] as number);
    return point;
  };

  const count = Math.min(GOOD.most, Math.ceil(GOOD.share * ranked.length));
  const weights = Array.from({ length: count }, (_, rank) => Math.log((count + 0.5) / (rank + 1)));
  const good = new ParzenEstimator(axes, ranked.slice(0, count).map(placeOf), weights);
  const bad = new ParzenEstimator(axes, [...thin(ranked.slice(count)), ...thin(unranked)].map(placeOf));
  let best: { point: Point; gain: number } | undefined;
  for (let nth = 0; nth < CANDIDATES; nth++) {
    const point = pointAt(good.draw(random));
    if (isKnown(point)) continue;
    const [near, far] = [good.logDensity(placeOf(point)), bad.logDensity(placeOf(point))];
    const gain = near.joint - far.joint + MARGINAL_WEIGHT * (near.marginal - far.marginal);
    if (best === undefined || gain > best.gain) best = { point, gain };
  }
  return best?.point;
}

function thin(points: readonly Point[]): readonly Point[] {
  if (points.length <= MOST_OTHERS) return points;
  return Array.from(
    { length: MOST_OTHERS },
    (_, nth) => points[Math.floor((nth * points.length) / MOST_OTHERS)] as Point,
  );
}
