// Changes stored bytes at random. A blob must be refused, and a value behind a sound checksum must not hang its reader.
import { inspect, isDeepStrictEqual } from 'node:util';
import { DamagedData, decodeBlob, encodeBlob } from '../../src/protocol/blob.js';
import { EntryReader, entryOffsets, readEntry } from '../../src/protocol/values/entries.js';
import { entryOf } from '../../src/protocol/values/entry-writer.js';
import { Random } from './random.js';

const SLOW_MS = 5000;

function randomValue(random: Random, depth: number): unknown {
  const some = (): unknown[] => Array.from({ length: random.below(5) }, () => randomValue(random, depth - 1));
  const text = (): string => random.pick(['', 'id', 'né', '__proto__', '𝄞\ud800', 'x'.repeat(random.below(300))]);
  const leaves = [
    text,
    () => random.below(2 ** random.below(54)),
    () => -random.next(),
    () => random.pick([null, undefined, true, -0]),
  ];
  const others = [
    ...[some, () => new Set(some()), () => new Map(some().map((one) => [text(), one]))],
    ...[() => Object.fromEntries(some().map((one) => [text(), one])), () => new Date(random.below(2 ** 42))],
    ...[
      () => BigInt(random.below(2 ** 50)) ** 2n,
      () => Buffer.from(text()),
      () => new Float32Array(random.below(9)),
      () => /a+/gi,
    ],
  ];
  return random.pick<() => unknown>(depth > 0 && random.chance(0.7) ? others : leaves)();
}

function mutated(random: Random, bytes: Buffer): Buffer {
  let changed = Buffer.from(bytes);
  for (let left = 1 + random.below(3); left > 0; left--) {
    const at = random.below(changed.length);
    const byte = random.pick([
      0,
      0xff,
      0x7f,
      0xdd,
      0xdb,
      0xc6,
      random.below(256),
      (changed[at] ?? 0) ^ (1 << random.below(8)),
    ]);
    const rest = random.chance(0.1) ? changed.length : at + random.below(3);
    changed = Buffer.concat([changed.subarray(0, at), Buffer.alloc(random.below(3), byte), changed.subarray(rest)]);
  }
  return changed;
}

function attempt<T>(read: () => T): T | Error {
  try {
    return read();
  } catch (error) {
    return error as Error;
  }
}

/** A `File` that has lost its time gets the present one. */
const shown = (value: unknown): string => inspect(value).replace(/lastModified: \d+/g, '');

export async function decoderFailureOf(seed: number): Promise<string | undefined> {
  const random = new Random(seed);
  const failure = (what: string): string => `Seed ${seed} (npm run soak -- 1 ${seed} decoders): ${what}`;
  const values = Array.from({ length: 1 + random.below(4) }, () => randomValue(random, 3));
  const entries = Buffer.concat(values.map(entryOf));
  const readAll = (bytes: Buffer, read: (offset: number) => unknown): unknown[] =>
    Array.from(entryOffsets(bytes).subarray(0, -1), read);
  if (
    !isDeepStrictEqual(
      readAll(entries, (at) => readEntry(entries, at)),
      values,
    )
  )
    return failure(`${inspect(values)} changed`);
  const blob = encodeBlob([entries, Buffer.from('second')]);
  for (let round = 0; round < 10; round++) {
    const damaged = mutated(random, blob);
    const sections = attempt(() => decodeBlob(damaged, 'The blob'));
    const isRefused =
      sections instanceof DamagedData || (sections instanceof Error && /Upgrade fanray/.test(sections.message));
    if (!isRefused && !damaged.equals(blob)) return failure(`a damaged blob gave ${inspect(sections)}`);
    const [bytes, startedAt] = [mutated(random, entries), performance.now()];
    const reader = new EntryReader(bytes);
    const [plain, quick] = [(at: number) => readEntry(bytes, at), (at: number) => reader.read(at)].map((read) =>
      attempt(() => readAll(bytes, read)),
    );
    if (performance.now() - startedAt > SLOW_MS) return failure(`reading ${bytes.toString('hex')} took long`);
    if (!(plain instanceof Error) && shown(plain) !== shown(quick))
      return failure(`two readers differ on ${bytes.toString('hex')}`);
  }
  return undefined;
}
