// Lists of whole numbers that mostly follow each other, such as the indices of a batch's items.

/** For each stretch of consecutive numbers, the first number and then how many there are. */
export type Intervals = readonly number[];

export function intervalsOf(numbers: ArrayLike<number>): Intervals {
  const intervals: number[] = [];
  for (let from = 0, to = 1; from < numbers.length; to++) {
    if (to < numbers.length && numbers[to] === (numbers[to - 1] as number) + 1) continue;
    intervals.push(numbers[from] as number, to - from);
    from = to;
  }
  return intervals;
}

export function* eachInterval(intervals: Intervals): Generator<[first: number, count: number]> {
  for (let at = 0; at < intervals.length; at += 2) yield [intervals[at] as number, intervals[at + 1] as number];
}

export function countIn(intervals: Intervals): number {
  let total = 0;
  for (const [, count] of eachInterval(intervals)) total += count;
  return total;
}

export function numbersIn(intervals: Intervals): Float64Array {
  const numbers = new Float64Array(countIn(intervals));
  let at = 0;
  for (const [first, count] of eachInterval(intervals))
    for (let nth = 0; nth < count; nth++) numbers[at++] = first + nth;
  return numbers;
}

/** The last of `count` places for which something holds that holds for all before it too, or else 0. */
export function lastWhere(count: number, holds: (place: number) => boolean): number {
  let [low, high] = [0, count - 1];
  while (low < high) {
    const middle = (low + high + 1) >>> 1;
    if (holds(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** A set of whole numbers from zero up, whose size in memory follows the number of its gaps. */
export class IntervalSet {
  /** Where each stretch starts and ends, in order. The first two stand for an empty stretch before all numbers. */
  readonly #bounds = [-1, -1];

  constructor(intervals: Intervals = []) {
    this.add(intervals);
  }

  get intervals(): Intervals {
    return this.#bounds.slice(2).map((bound, at, all) => (at % 2 === 0 ? bound : bound - (all[at - 1] as number)));
  }

  has(number: number): boolean {
    return this.#placeOf(number) % 2 === 0;
  }

  /** Those of the given numbers that are not in the set. */
  missing(intervals: Intervals): Intervals {
    const missing: number[] = [];
    for (const [first, count] of eachInterval(intervals)) {
      for (let from = first, at = this.#placeOf(first); from < first + count; at++) {
        const to = Math.min(first + count, this.#bounds[at + 1] ?? Number.POSITIVE_INFINITY);
        if (at % 2 === 1) missing.push(from, to - from);
        from = to;
      }
    }
    return missing;
  }

  add(intervals: Intervals): void {
    for (const [first, count] of eachInterval(intervals)) {
      if (count === 0) continue;
      const [before, last] = [this.#placeOf(first - 1), this.#placeOf(first + count)];
      const bounds = [...(before % 2 === 1 ? [first] : []), ...(last % 2 === 1 ? [first + count] : [])];
      this.#bounds.splice(before + 1, last - before, ...bounds);
    }
  }

  /** The place of the last bound that is not above a number. It is even if the number is in the set. */
  #placeOf(number: number): number {
    return lastWhere(this.#bounds.length, (at) => (this.#bounds[at] as number) <= number);
  }
}
