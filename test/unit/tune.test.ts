import { choice, grid, integer, logUniform, tune, uniform } from 'fanray/tune';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { searchInProcess } from '../../bench/search-loop.js';
import { FUNCTIONS } from '../../bench/systems/test-functions.mjs';
import { numberScale } from '../../src/tune/chart.js';
import { SuccessiveHalving } from '../../src/tune/halving.js';
import { Search } from '../../src/tune/search.js';
import { SearchSpace } from '../../src/tune/search-space.js';
import { upTo } from '../support/results.js';

const searchOf = (space: SearchSpace, search: 'tpe' | 'random', seed = 1): Search =>
  new Search({ space, search, seed }, 0);

test.each(['Branin', 'Hartmann-6', 'Mixed'] as const)(
  'on %s, TPE ends far nearer to the optimum than random search',
  (name) => {
    const median = (search: 'tpe' | 'random'): number =>
      upTo(5)
        .map((seed) => searchInProcess(FUNCTIONS[name], search, 100, seed))
        .sort((a, b) => a - b)[2] as number;
    expect(median('tpe')).toBeLessThan(median('random') / 4);
  },
);

test('whatever the bounds and the scores, every config is inside its space, and is found there again', () => {
  const bounds = (number: fc.Arbitrary<number>) => fc.tuple(number, number).map((two) => two.sort((a, b) => a - b));
  const double = (min: number) => fc.double({ min, max: 1e300, noNaN: true });
  const parts = [
    bounds(double(-1e300)),
    bounds(double(Number.MIN_VALUE)),
    bounds(fc.integer()),
    fc.array(fc.double(), { minLength: 25, maxLength: 25 }),
  ] as const;
  const holds = fc.property(...parts, (flat, log, whole, losses) => {
    const space = new SearchSpace({
      a: uniform(...flat),
      b: [logUniform(...log), integer(...whole)],
      c: choice([null, { d: 1 }]),
      e: 'e',
    });
    const search = searchOf(space, 'tpe');
    for (const loss of losses) {
      const point = search.next();
      expect(space.pointsOf(structuredClone(space.configAt(point)))).toEqual([point]);
      search.end(point, Number.isNaN(loss) ? undefined : loss);
    }
    for (const [place] of [...numberScale(...flat, 'linear').ticks, ...numberScale(...log, 'log').ticks])
      expect(place >= 0 && place <= 1).toBe(true);
  });
  fc.assert(holds, { seed: 1, numRuns: 100 });
});

test('random draws are even over both ends of an integer, and over the powers of ten', () => {
  const search = searchOf(new SearchSpace({ n: integer(1, 4), rate: logUniform(1e-4, 1) }), 'random');
  const points = upTo(4000).map(() => search.next());
  for (const nth of [1, 2, 3, 4]) {
    expect(points.filter(([n]) => n === nth).length / 1000).toBeCloseTo(1, 0.7);
    expect(points.filter(([, rate = 0]) => Math.floor(Math.log10(rate)) === -nth).length / 1000).toBeCloseTo(1, 0.7);
  }
});

test('TPE tries no config twice while others are left, and keeps away from those that fail', () => {
  const small = searchOf(new SearchSpace({ n: integer(1, 6), side: choice(['a', 'b', 'c']) }), 'tpe');
  const failing = searchOf(new SearchSpace({ x: uniform(0, 1), y: uniform(0, 1) }), 'tpe');
  const run = (search: Search, count: number, lossOf: (x: number, y: number) => number | undefined): number[][] =>
    upTo(count).map(() => {
      const [point] = [search.next() as [number, number]];
      search.end(point, lossOf(...point));
      return point;
    });
  expect(new Set(run(small, 18, (n) => n).map(String)).size).toBe(18);
  const late = run(failing, 100, (x, y) => (x > 0.3 ? undefined : y)).slice(50);
  expect(late.filter(([x = 0]) => x > 0.3).length).toBeLessThan(15);
});

test('a seeded random search that lost some trials draws just those again', () => {
  const space = new SearchSpace({ x: uniform(0, 1) });
  const [whole, resumed] = [searchOf(space, 'random'), searchOf(space, 'random')];
  const points = upTo(5).map(() => whole.next());
  for (const at of [0, 2, 3]) resumed.restore(points[at] as number[]);
  expect([resumed.next(), resumed.next()]).toEqual([points[1], points[4]]);
});

const one = (): number => 1;

test.each<[() => unknown, RegExp]>([
  [() => uniform(1, 0), /low is 1, which is above high/],
  [() => uniform(0, Number.POSITIVE_INFINITY), /high must be a number from/],
  [() => logUniform(0, 1), /low must be a number above 0/],
  [() => integer(0.5, 2), /low must be an integer/],
  [() => Reflect.apply(integer, undefined, [0, 64, 8]), /takes no step/],
  [() => choice([]), /the array is empty/],
  [() => Reflect.apply(grid, undefined, ['a', 'b']), /takes one array/],
  [() => tune({} as never, {}), /fn must be a function/],
  [() => tune(one, uniform(0, 1)), /the space must be an object/],
  [() => tune(one, { act: choice([Math.tanh]) }), /`act` can be a function/],
  [() => tune(one, { a: choice([{ b: uniform(0, 1) }]) }), /values of `a` has a domain in it/],
  [() => tune(one, { a: new Map([['b', uniform(0, 1)]]) }), /`a` has a domain in it/],
  [() => tune(one, { a: grid(upTo(1000)), b: grid(upTo(1000)) }), /1000000 combinations/],
  [() => tune(one, {}, { numSamples: 3 } as never), /nearest is `trials`/],
  [() => tune(one, {}, { goal: 'maximize' as never }), /`goal` must be 'min' or 'max'/],
  [() => tune(one, {}, { earlyStopping: { factor: 1 } }), /`factor` must be a number from 1.5/],
  [() => tune(one, {}, { earlyStopping: null as never }), /must be an object/],
])('%s is refused', async (call, message) => {
  await expect(async () => call()).rejects.toThrow(message);
});

test('a trial that starts slowly goes on if one of the best finished trials started as slowly', () => {
  const halving = new SuccessiveHalving({});
  const start = (loss: number): object => {
    const trial = {};
    halving.record(trial, (steps) => (steps === 1 ? loss : undefined));
    return trial;
  };
  const [slow, ...quick] = [0.9, 0.3, 0.4, 0.5].map(start) as [object, ...object[]];
  expect(halving.goesOn(start(0.8), 1)).toBe(false);
  halving.finish(slow, 9, 0.1);
  expect([0.8, 0.95].map((loss) => halving.goesOn(start(loss), 1))).toEqual([true, false]);
  halving.finish(quick[0] as object, 9, 0.2);
  // Two of eight have finished, and then two of nine.
  expect([0.8, 0.8].map((loss) => halving.goesOn(start(loss), 1))).toEqual([false, true]);
  halving.finish(quick[1] as object, 9, 0.05);
  halving.finish(quick[2] as object, 9, 0.05);
  for (const _ of upTo(20)) start(0.2);
  expect(halving.goesOn(start(0.8), 1)).toBe(false);
});
