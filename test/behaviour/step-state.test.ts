// A stream's step or source behaves as one instance that runs throughout, although it is made again in each epoch.
import { appendFileSync, closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { type StepContext, stream } from 'fanray';
import { expect, test } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir } from '../support/folders.js';
import { countedMark } from '../support/marks.mjs';
import { upTo } from '../support/results.js';

test('a link between two fields holds from epoch to epoch', async () => {
  class Tally {
    other = { n: 0 };
    byKind = new Map([['other', this.other]]);
    map() {
      (this.byKind.get('other') as { n: number }).n++;
      return this.other.n;
    }
  }
  expect((await stream.from(upTo(5000)).map(Tally).toArray({ epochSize: 1000 })).at(-1)).toBe(5000);
});

class Cell {
  count = 0;
  link: unknown;
  bump(): void {
    this.count++;
  }
}

type Fields = Record<string, unknown>;
type Change = [kind: number, to: string, from: string];

/** Changes its own fields as each element says, and gives a picture of them in which shared objects show. */
class Scribbler {
  a: unknown = { n: 0 };
  b: unknown = [this.a];
  c: unknown = new Map([['a', this.a]]);
  d: unknown = new Cell();
  e: unknown = 1;
  #changes = 0;

  map([kind, to, from]: Change): string {
    const fields = this as unknown as Fields;
    const [target, source] = [fields[to], fields[from]];
    const nth = this.#changes++;
    const fresh = [nth, { n: nth }, [nth], new Map(), new Set([nth]), new Cell(), undefined, new Date(nth)];
    if (kind === 0) fields[to] = source;
    else if (kind === 1) delete fields[to];
    else if (kind === 2) fields[to] = fresh[nth % fresh.length];
    else if (kind === 3 && target instanceof Cell) target.bump();
    else if (kind < 6) this.#put(target, kind === 3 ? nth : kind === 4 ? source : this);
    else if (kind === 6 && Array.isArray(target)) fields[from] = target.pop();
    else if (kind === 7 && target instanceof Cell) fields[from] = target.link;
    return `${nth} ${picture(this, new Map())}`;
  }

  #put(container: unknown, value: unknown): void {
    if (Array.isArray(container)) container.push(value);
    else if (container instanceof Map) container.set(this.#changes % 3, value);
    else if (container instanceof Set) container.add(value);
    else if (container instanceof Date) container.setTime(this.#changes);
    else if (container instanceof Object && container !== this) (container as Cell).link = value;
  }
}

function picture(value: unknown, seen: Map<unknown, number>): string {
  if (typeof value !== 'object' || value === null) return inspect(value);
  if (seen.has(value)) return `#${seen.get(value)}`;
  seen.set(value, seen.size);
  if (value instanceof Date) return `Date(${value.getTime()})`;
  const entries = value instanceof Map || value instanceof Set ? [...value.entries()] : Object.entries(value);
  return `${value.constructor.name}{${entries.map((pair) => pair.map((part) => picture(part, seen)).join(':'))}}`;
}

test.each(upTo(Number(process.env.SEEDS ?? 6)))(
  'random changes to fields, with seed %i, end as in one plain instance',
  async (seed) => {
    const random = new Random(seed);
    const name = (): string => random.pick([...'abcdefg']);
    const epochSize = 1 + random.below(6);
    const changes = upTo(8 * epochSize).map((): Change => [random.below(10), name(), name()]);
    const plain = new Scribbler();
    const mapped = seed % 2 ? stream.from(changes).map(Scribbler) : stream.from(changes).map(new Scribbler());
    expect(await mapped.toArray({ epochSize })).toEqual(changes.map((change) => plain.map(change)));
  },
);

test.each([true, false])('a source is exact after a crash, if advancing first is %s', async (advancesFirst) => {
  class Counter {
    next = 0;
    dir: string;
    constructor(dir: string) {
      this.dir = dir;
    }
    async fetch(collect: (value: number) => Promise<void>) {
      while (this.next < 60) {
        if (this.next === 35 && countedMark(this.dir, 'crash') === 1) process.exit(1);
        if (advancesFirst) await collect(this.next++);
        else {
          await collect(this.next);
          this.next++;
        }
      }
    }
    saveState() {
      return this.next;
    }
    loadState(next: number) {
      this.next = next;
    }
  }
  expect(await stream.source(Counter, freshDir()).toArray({ epochSize: 10 })).toEqual(upTo(60));
});

test('steps and sources may be instances, or classes with arguments, and reduce needs no key', async () => {
  class Count {
    limit: number;
    constructor(limit: number) {
      this.limit = limit;
    }
    async fetch(collect: (value: number) => Promise<void>) {
      for (let n = 1; n <= this.limit; n++) await collect(n);
    }
  }
  class Scale {
    by: number;
    constructor(by: number) {
      this.by = by;
    }
    map(n: number) {
      return n * this.by;
    }
  }
  const scaled = stream.source(new Count(4)).map(new Scale(2)).map(Scale, 5);
  expect(await scaled.reduce((a, b) => a + b).toArray({ epochSize: 3 })).toEqual([10, 30, 60, 100]);
  expect(await scaled.reduce((a, b) => a + b, { emit: 'final' }).toArray()).toEqual([100]);
});

test('a sink that asks whether its epoch is the first keeps every line of its file', async () => {
  const path = join(freshDir(), 'out');
  class Writer {
    fd = 0;
    open({ isFirst }: StepContext) {
      this.fd = openSync(path, isFirst ? 'w' : 'a');
    }
    sink(n: number) {
      writeSync(this.fd, `${n}\n`);
    }
    close() {
      closeSync(this.fd);
    }
  }
  appendFileSync(path, 'old\n', { mode: 0o666 });
  await stream.from(upTo(5000)).sink(Writer).run({ epochSize: 1500 });
  expect(readFileSync(path, 'utf8')).toBe(`${upTo(5000).join('\n')}\n`);
});
