// Checked by `npm run typecheck`, and never run.
import { fromModule, imap, type MapOptions, map, range, type TaskError } from 'fanray';
import { expectTypeOf } from 'vitest';

const length = async (text: string): Promise<number> => text.length;
declare const texts: AsyncIterable<string>;
declare const maybe: boolean;
declare const anyOptions: MapOptions;

expectTypeOf(await map((x) => x * x, range(3))).toEqualTypeOf<number[]>();
expectTypeOf(await map(length, texts, { concurrency: 2 })).toEqualTypeOf<number[]>();
expectTypeOf(await map(length, texts, { safeExceptions: true })).toEqualTypeOf<(number | TaskError)[]>();
expectTypeOf(await map(length, texts, { safeExceptions: maybe })).toEqualTypeOf<(number | TaskError)[]>();
expectTypeOf(await map(length, texts, { withArgs: true })).toEqualTypeOf<[string, number][]>();
expectTypeOf(await map(length, texts, anyOptions)).toEqualTypeOf<
  (number | TaskError | [string, number | TaskError])[]
>();
expectTypeOf(await map(fromModule<typeof length>('./length.js'), texts)).toEqualTypeOf<number[]>();
expectTypeOf(await map(fromModule('./length.js'), texts)).toEqualTypeOf<unknown[]>();

const pairs = imap(length, texts, { withArgs: true, safeExceptions: true });
expectTypeOf(pairs.stats.completed).toBeNumber();
for await (const pair of pairs) expectTypeOf(pair).toEqualTypeOf<[string, number | TaskError]>();

// @ts-expect-error: the items are not what the function takes.
await map(length, range(3));
// @ts-expect-error: there is no such option.
await map(length, texts, { timeout: 5 });
