import { deepStrictEqual } from 'node:assert';
import { randomBytes } from 'node:crypto';
import { imap, map, SerializationError, type TaskError } from 'fanray';
import { expect, test } from 'vitest';
import { freshName } from '../support/folders.js';
import { drain, rejection } from '../support/results.js';
import { sampleValues } from '../support/sample-values.mjs';

test('every kind of value arrives as it was, both ways and in a replay', async () => {
  const checkpoint = freshName();
  for (const replayed of [0, sampleValues().length]) {
    const { results, stats } = await drain(imap((value) => value, sampleValues(), { checkpoint }));
    deepStrictEqual(results, sampleValues());
    expect(stats.replayed).toBe(replayed);
  }
});

test.each([180_000, 256 * 1024, 400 * 1024, 2 ** 20, 6 * 2 ** 20, 50 * 2 ** 20])(
  'an argument, a result and a thrown value of %i bytes all arrive',
  async (bytes) => {
    const data = randomBytes(bytes);
    const work = ([throws, data]: [boolean, Buffer]): Promise<Buffer> =>
      throws ? Promise.reject(data) : Promise.resolve(data);
    const [result, error] = await map(
      work,
      [
        [false, data],
        [true, data],
      ],
      { safeExceptions: true },
    );
    expect([data.equals(result as Buffer), data.equals((error as TaskError).cause as Buffer)]).toEqual([true, true]);
  },
);

test('an instance that cannot be copied, deep in an argument, is refused with its path', async () => {
  class Image extends Blob {}
  const error = await rejection(map((x) => x, [0, 1, 2, { user: { avatar: new Image([]) } }]));
  expect(error).toBeInstanceOf(SerializationError);
  expect(error.message).toContain('item 3: .user.avatar is an instance of Image');
});

test('a result that cannot travel fails its own item only, and is not retried', async () => {
  const results = await map((x) => (x === 1 ? { list: [() => {}] } : x), [0, 1, 2], {
    safeExceptions: true,
    retries: 3,
  });
  const message = expect.stringContaining('result of item 1: .list[0] is a function');
  expect(results).toMatchObject([0, { message, attempts: 1, cause: expect.any(SerializationError) }, 2]);
});
