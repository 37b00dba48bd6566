import { setTimeout as sleep } from 'node:timers/promises';
import { context, init, remote, type StepContext, stream, TaskError } from 'fanray';
import { expect, inject, test } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark, mark, markProcess, marks, until, untilMarked } from '../support/marks.mjs';
import { Numbers, outputs, randomPipeline } from '../support/pipelines.js';
import { isRunning } from '../support/programs.js';
import { ascending, upTo } from '../support/results.js';
import { openStored } from '../support/stored.js';

const place = (): string => `${context().index}/${context().parallelism}`;

test.each(upTo(4))('random pipeline %i gives what plain array methods do', async (seed) => {
  const pipeline = randomPipeline(new Random(seed + 20));
  const [actual, expected] = outputs(pipeline, await pipeline.stream.toArray());
  expect(actual, pipeline.steps.join()).toEqual(expected);
});

test('a word count emits running values in order, or one for each key, and keys match by value', async () => {
  const words = stream
    .of('a b', 'b a a')
    .flatMap((line) => line.split(' '))
    .map((word) => [word, 1] as const);
  const keyed = words.keyBy(([word]) => ({ word, at: new Date(0) }));
  const add = (a: readonly [string, number], b: readonly [string, number]) => [a[0], a[1] + b[1]] as const;
  expect((await keyed.reduce(add).toArray()).join(' ')).toBe('a,1 b,1 b,2 a,2 a,3');
  expect((await keyed.reduce(add, { emit: 'final' }).toArray()).sort().join(' ')).toBe('a,3 b,2');
  const keys = [1, '1', 1n, [1], true, 'true', null, undefined, Number.NaN, '\0', '\ud800', '\ud801'];
  const counts = stream
    .from([...keys, ...keys])
    .map((key) => ({ key, n: 1 }))
    .keyBy(({ key }) => key);
  expect(
    await counts
      .reduce((a, b) => ({ key: a.key, n: a.n + b.n }), { emit: 'final' })
      .map(({ n }) => n)
      .toArray(),
  ).toEqual(keys.map(() => 2));
});

test('elements arrive as they were, and one that cannot travel is refused with its path', async () => {
  const values = [
    -0,
    undefined,
    2n,
    '\ud800',
    [1, -0],
    new Map([[1, Buffer.from('x')]]),
    'ab'.match(/b/),
    Buffer.alloc(30_000, 1),
  ];
  expect(
    await stream
      .from(values)
      .map((x) => x)
      .disableChain()
      .toArray(),
  ).toEqual(values);
  await expect(
    stream
      .of(1)
      .map(() => ({ f() {} }))
      .toArray(),
  ).rejects.toThrow('an element after map: .f is a function');
});

test('fusion, disableChain, forward, broadcast, partitionBy and parallelism each decide where elements go', async () => {
  const numbers = stream.from(upTo(6));
  const unsendable = numbers.map((x) => () => x);
  expect(await unsendable.map((get) => get()).toArray()).toEqual(upTo(6));
  await expect(
    unsendable
      .disableChain()
      .map((get) => get())
      .toArray(),
  ).rejects.toThrow('is a function');
  const uneven = numbers
    .partitionBy((x, count) => (x < 5 ? 0 : count - 1))
    .map(place)
    .parallelism(3)
    .disableChain();
  const pair = (before: string): string => `${before}>${place()}`;
  expect(await uneven.forward().map(pair).toArray()).toEqual([...new Array(5).fill('0/3>0/3'), '2/3>2/3']);
  expect(new Set(await uneven.map(place).toArray())).toEqual(new Set(['0/3', '1/3', '2/3']));
  expect((await stream.of('x').broadcast().map(pair).parallelism(3).toArray()).sort()).toEqual([
    'x>0/3',
    'x>1/3',
    'x>2/3',
  ]);
  await expect(uneven.forward().map(pair).parallelism(2).toArray()).rejects.toThrow(
    /parallelism of 3 to a map with one of 2/,
  );
});

test('a stream that branches and is joined again reads its source once', async () => {
  const numbers = stream.from(upTo(5).values());
  expect(
    ascending(
      await numbers
        .map((x) => 10 * x)
        .union(numbers.filter((x) => x > 2))
        .toArray(),
    ),
  ).toEqual([0, 3, 4, 10, 20, 30, 40]);
});

test('a class keeps its state from one epoch to the next, and is closed whenever it was opened', async () => {
  const dir = freshDir();
  class Counting {
    seen = 0;
    connection: unknown;

    open({ index, isLast }: StepContext) {
      this.connection = new AbortController();
      mark(dir, `open ${index} ${isLast}`);
    }

    map() {
      return ++this.seen;
    }

    close() {
      mark(dir, 'close');
    }
  }
  class Saving {
    #sum = 0;

    sink(x: number) {
      this.#sum += x;
      if (x === 7) mark(dir, `sum ${this.#sum}`);
    }

    saveState() {
      return this.#sum;
    }

    loadState(sum: number) {
      this.#sum = sum;
    }
  }
  await stream.from(upTo(7)).map(Counting).sink(Saving).run({ epochSize: 3 });
  expect(marks(dir)).toEqual(['open 0 false', 'close', 'open 0 false', 'close', 'open 0 true', 'sum 28', 'close']);
  class Numbering {
    #n = 0;
    map() {
      return this.#n++;
    }
  }
  expect(await stream.from(upTo(7)).map(Numbering).toArray({ epochSize: 3 })).toEqual(upTo(7));
});

test('no change to a field of a class is lost in silence', async () => {
  const dir = freshDir();
  class Parts {
    lines: number[] = [];
    part = 0;
    isOpen = false;

    open() {
      this.isOpen = true;
    }

    sink(x: number) {
      if (this.isOpen) this.lines.push(x);
    }

    close() {
      if (this.lines.length > 0) mark(dir, `${this.part++}: ${this.lines.splice(0)}`);
      this.isOpen = false;
    }
  }
  await stream.from(upTo(5)).sink(Parts).run({ epochSize: 2 });
  expect(marks(dir)).toEqual(['0: 0,1', '1: 2,3', '2: 4']);
  const helped = stream.of(1, 2, 3).map(
    class {
      helper = new Numbers(0);
      map() {
        return this.helper.next++;
      }
    },
  );
  expect(await helped.parallelism(1).toArray({ epochSize: 1 })).toEqual([0, 1, 2]);
  const queried = stream.of(1).map(
    class {
      query = new URLSearchParams();
      map() {
        this.query.append('a', 'b');
      }
    },
  );
  await expect(queried.toArray()).rejects.toThrow('this["query"] is an instance of URLSearchParams');
});

test('an instance of a source that fails ends the run, however busy the others keep it', async () => {
  class Failing extends Numbers {
    override async fetch(collect: (x: number) => Promise<void>) {
      if (this.next === 0) throw await sleep(700, new Error('boom'));
      await super.fetch(collect);
    }
  }
  const endless = stream.source(Failing, Number.POSITIVE_INFINITY).parallelism(2);
  await expect(endless.sink((x) => x % 200 === 1 && sleep(1)).run()).rejects.toThrow('boom');
});

test('a slow endless source gives timely output, also with one slot, and is closed when its reader leaves', async () => {
  const dir = freshDir();
  class Slow {
    async fetch(collect: (value: number) => Promise<void>) {
      markProcess(dir);
      for (const n of upTo(2)) await collect(n).then(() => untilMarked(dir, `got ${n}`));
      await collect(2);
      await new Promise(() => {});
    }

    close() {
      mark(dir, 'closed');
    }
  }
  await init({ concurrency: 1 });
  for await (const text of stream.source(Slow).map((n) => `got ${n}`)) {
    if (text === 'got 2') break;
    mark(dir, text);
  }
  await until(() => !isRunning(Number(marks(dir)[0])));
  expect(marks(dir).slice(1)).toEqual(['got 0', 'got 1', 'closed']);
  await init();
});

test('a reader that pauses holds back endless sources, and leaving closes them and leaves no blob', async () => {
  const [dir, stored] = [freshDir(), await openStored()];
  const [before, tag] = [await stored.list('scratch/'), freshName()];
  class Flood {
    async fetch(collect: (value: Buffer) => Promise<void>) {
      for (;;) await collect(Buffer.alloc(1e5, tag)).then(() => mark(dir, 'source'));
    }
  }
  function* flood() {
    try {
      for (;;) yield mark(dir, 'iterable') ?? Buffer.alloc(1e5, tag);
    } finally {
      mark(dir, 'closed');
    }
  }
  for await (const _ of stream
    .source(Flood)
    .union(stream.from(flood()))
    .map(({ length }) => length)
    .values({ epochSize: 20 })) {
    for (let count = -1; count < marks(dir).length; await sleep(1500)) count = marks(dir).length;
    break;
  }
  expect([marks(dir).length < 1000, marks(dir).includes('closed')]).toEqual([true, true]);
  // A stack's bucket is shared with tests that kill their drivers, whose blobs stay.
  const isOwn = async (key: string): Promise<boolean | undefined> =>
    !before.includes(key) && (inject('backend') === 'local' || (await stored.blobs.get(key))?.includes(tag));
  await until(async () => !(await Promise.all((await stored.list('scratch/')).map(isOwn))).includes(true));
  await stored.close();
});

test('a source whose process dies goes on from its state, and one without state is an error', async () => {
  const dir = freshDir();
  const dying = (collect: (x: number) => Promise<void>, key: string) => async (x: number) => {
    await collect(x);
    if (x === 40 && countedMark(dir, key) === 1) await sleep(600).then(() => process.exit(1));
  };
  class Resumable extends Numbers {
    override fetch(collect: (x: number) => Promise<void>) {
      return super.fetch(dying(collect, 'resumable'));
    }
  }
  expect(await stream.source(Resumable, 100).toArray()).toEqual(upTo(100));
  const forgetful = stream.source(
    class {
      fetch(collect: (x: number) => Promise<void>) {
        return new Numbers(100).fetch(dying(collect, 'not'));
      }
    },
  );
  await expect(forgetful.toArray()).rejects.toThrow(/lost its worker.*saveState/);
});

test('an error in a step or a source ends the stream, after the epochs before it', async () => {
  function* failing() {
    yield* upTo(3);
    throw new RangeError('no more');
  }
  const seen: number[] = [];
  const read = async (): Promise<void> => {
    for await (const x of stream.from(failing()).map((x) => x)) seen.push(x);
  };
  await expect(read()).rejects.toThrow(RangeError);
  expect(seen).toEqual(upTo(3));
  const error = await stream
    .of('{')
    .filter(Boolean)
    .map((text) => JSON.parse(text))
    .toArray()
    .catch((thrown) => thrown);
  expect(error).toBeInstanceOf(TaskError);
  expect(error.message).toMatch(/^The stream's filter → map failed: SyntaxError/);
});

test('a signal stops a run and its workers', async () => {
  const [dir, controller] = [freshDir(), new AbortController()];
  const running = stream
    .of(1)
    .sink(() => sleep(100_000, markProcess(dir)))
    .run({ signal: controller.signal });
  await until(() => marks(dir).length > 0);
  controller.abort(new Error('enough'));
  await expect(running).rejects.toThrow('enough');
  await until(() => !isRunning(Number(marks(dir)[0])));
});

test('a mistake in building or running a stream is named', async () => {
  const numbers = stream.of(1);
  expect(() => numbers.broadcast().reduce(Math.max)).toThrow('straight after keyBy');
  expect(() => numbers.broadcast().parallelism(2)).toThrow('broadcast() is no step');
  expect(() => numbers.parallelism(0)).toThrow(RangeError);
  expect(() => numbers.keyBy(String).reduce(Math.max, { emit: 'last' as never })).toThrow("'each' or 'final'");
  await expect(numbers.toArray({ checkpoint: 'x' } as never)).rejects.toThrow('.sink(fn).run({ checkpoint })');
  const once = stream.from(upTo(3).values());
  await expect(once.toArray().then(() => once.toArray())).rejects.toThrow('another run has read from');
  await expect(
    stream
      .source(
        class {
          async *fetch() {}
        },
      )
      .toArray(),
  ).rejects.toThrow('is a generator');
  await expect(numbers.flatMap(String).toArray()).rejects.toThrow('Use map for one value');
  await expect(
    numbers
      .partitionBy(() => 9)
      .map(String)
      .parallelism(2)
      .toArray(),
  ).rejects.toThrow('from 0 to 1, but gave 9');
  await expect(remote(() => stream.of(1).toArray()).remote()).rejects.toThrow('inside a worker');
});
