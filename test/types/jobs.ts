// Checked by `npm run typecheck`, and never run.
import { getJob, type MapIterable, readCheckpoint, submit, type TaskError } from 'fanray';
import { expectTypeOf } from 'vitest';

const length = async (text: string): Promise<number> => text.length;

const job = await submit(length, ['a'], { name: 'lengths' });
expectTypeOf(job.results()).toEqualTypeOf<MapIterable<number>>();
expectTypeOf(job.results({ withArgs: true })).toEqualTypeOf<MapIterable<[string, number]>>();

const safe = await submit(length, ['a'], { name: 'lengths', safeExceptions: true });
expectTypeOf(safe.results()).toEqualTypeOf<MapIterable<number | TaskError>>();
expectTypeOf(safe.results({ safeExceptions: false })).toEqualTypeOf<MapIterable<number>>();
expectTypeOf((await getJob('lengths')).results()).toEqualTypeOf<MapIterable<unknown>>();

for await (const entry of readCheckpoint<string, number>('lengths'))
  if (entry.error === undefined) expectTypeOf(entry.value).toEqualTypeOf<number>();

// @ts-expect-error A job needs a name.
await submit(length, ['a'], {});
// @ts-expect-error A job cannot call back into its script.
await submit(length, ['a'], { name: 'lengths', onError() {} });
