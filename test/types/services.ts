// Checked by `npm run typecheck`, and never run.
import { estimate, type MapOptions, map, submit } from 'fanray';
import { expectTypeOf } from 'vitest';

const length = async (url: string): Promise<number> => url.length;
declare const urls: string[];

const options: MapOptions<string> = { limits: [{ key: (url) => new URL(url).host, perSecond: 5 }] };
expectTypeOf(await map(length, urls, { limits: [{ weight: (url) => url.length, perMinute: 9 }] })).toEqualTypeOf<
  number[]
>();
expectTypeOf((await estimate(length, urls, { ...options, sample: 5 })).costUsd.high).toBeNumber();
await submit(length, urls, {
  name: 'a',
  limits: [{ key: (url) => url.at(0), concurrency: 1 }],
  retryIf: (error) => error.status,
});

// @ts-expect-error: a key is not an object.
await map(length, urls, { limits: [{ key: (url) => new URL(url), perSecond: 5 }] });
// @ts-expect-error: the items are not numbers.
await map(length, urls, { limits: [{ weight: (item: number) => item, perSecond: 5 }] });
