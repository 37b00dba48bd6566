// Checked by `npm run typecheck`, and never run.
import { type Stream, stream } from 'fanray';
import { expectTypeOf } from 'vitest';

const counts = stream
  .textFile('s3://logs/2026/')
  .flatMap((line) => line.split(/\s+/))
  .map((word) => [word, 1] as const)
  .keyBy(([word]) => word)
  .reduce((a, b) => [a[0], a[1] + b[1]] as const, { emit: 'final' });
expectTypeOf(await counts.toArray()).toEqualTypeOf<(readonly [string, number])[]>();

class Ticks {
  constructor(readonly total: number) {}

  async fetch(collect: (value: Date) => Promise<void>): Promise<void> {
    await collect(new Date());
  }
}

class Label {
  async map(date: Date): Promise<string> {
    return date.toISOString();
  }

  saveState(): number {
    return 0;
  }

  loadState(_: number): void {}
}

const ticks = stream.source(Ticks, 3).parallelism(2);
const mixed = ticks.map(Label).union(stream.of(1), ticks);
expectTypeOf(mixed).toEqualTypeOf<Stream<string | number | Date>>();
expectTypeOf(mixed.filter((x) => typeof x === 'number')).toEqualTypeOf<Stream<number>>();
expectTypeOf(
  ticks
    .keyBy(Number)
    .parallelism(2)
    .reduce((a) => a),
).toEqualTypeOf<Stream<Date>>();
expectTypeOf(
  stream
    .of(1)
    .keyBy(String)
    .reduce((a, b) => a + b),
).toEqualTypeOf<Stream<number>>();
expectTypeOf(
  stream
    .of({ seen: new Set<string>(), n: 1 })
    .keyBy(String)
    .reduce((a) => a),
).toEqualTypeOf<Stream<{ seen: Set<string>; n: number }>>();

// @ts-expect-error: the constructor takes a number.
stream.source(Ticks, '3');
// @ts-expect-error: the class takes dates.
stream.of(1).map(Label);
// @ts-expect-error: the elements are no texts.
ticks.reduce((a: string) => a);
// @ts-expect-error: only `run` takes a checkpoint.
void ticks.toArray({ checkpoint: 'x' });
