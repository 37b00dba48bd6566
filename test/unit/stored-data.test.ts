import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CheckpointError } from '../../src/common/errors.js';
import { decodeResults, encodeResults } from '../../src/protocol/batch-blobs.js';
import { DamagedData } from '../../src/protocol/blob.js';
import { completeWrite, readAttempt } from '../../src/protocol/records.js';
import { EntryWriter } from '../../src/protocol/values/entry-writer.js';

const SEEDED = { seed: 1, numRuns: 2000 };
const attempt = { execution: { id: 'run', partitions: 1, generation: 'g' }, number: 3 };

const writer = new EntryWriter();
for (const value of [1, 'two', { three: 3n }]) writer.value(value);
const blob = Buffer.concat(encodeResults(attempt, 1, [0, 1, 2], [writer.take()]));

/** Damage to a version number looks like a newer format, which is refused too. */
const isRefusal = (error: unknown): boolean => error instanceof DamagedData || error instanceof CheckpointError;

function damaged(original: Buffer): fc.Arbitrary<Buffer> {
  const at = fc.nat(original.length - 1);
  return fc.oneof(
    at.map((length) => original.subarray(0, length)),
    fc
      .tuple(at, fc.integer({ min: 1, max: 255 }))
      .map(([where, bits]) => Buffer.from(original).fill((original[where] as number) ^ bits, where, where + 1)),
    fc.uint8Array({ minLength: 1 }).map((more) => Buffer.concat([original, more])),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  );
}

test('a blob with any damage is refused', () => {
  expect(decodeResults(blob, attempt).positions).toEqual(Uint32Array.of(0, 1, 2));
  fc.assert(
    fc.property(
      damaged(blob),
      (bytes) => void expect(() => decodeResults(bytes, attempt)).toThrow(expect.toSatisfy(isRefusal)),
    ),
    SEEDED,
  );
});

test("a blob under another attempt's key is refused", () => {
  expect(() => decodeResults(blob, { ...attempt, number: 4 })).toThrow('holds the data of another');
});

test('a damaged record is refused, or still reads as a well-formed one', () => {
  const { row } = completeWrite(attempt, { outcomes: 3, bytes: 100, busyMs: 1.5 }, 0);
  const bodies = fc.oneof(damaged(Buffer.from(row.body)).map(String), fc.json());
  const wellFormed = {
    completion: { outcomes: expect.any(Number), bytes: expect.any(Number), busyMs: expect.any(Number) },
  };
  fc.assert(
    fc.property(bodies, fc.constantFrom('done', 'dome', ''), (body, state) => {
      let record: unknown;
      try {
        record = readAttempt({ ...row, state, body });
      } catch (error) {
        return isRefusal(error);
      }
      expect(record).toMatchObject(wellFormed);
    }),
    SEEDED,
  );
});
