// However a file is cut, its parts must give the rows and the errors that reading it from its start does.
import { inspect, isDeepStrictEqual } from 'node:util';
import { gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { FanrayError } from '../../src/common/errors.js';
import { Files, type ListedFile } from '../../src/files/files.js';
import type { Parsed } from '../../src/files/rows/bad-rows.js';
import { type RowsPart, readFileRows, readPart } from '../../src/files/rows/reading.js';
import type { ReadSettings, RowsHost } from '../../src/files/rows/settings.js';
import { type FileTask, runFileTask } from '../../src/files/rows/tasks.js';
import type { Cutting } from '../../src/streams/driver/cuts.js';
import { cutRows } from '../../src/streams/driver/row-cuts.js';
import { Random } from './random.js';

class MemoryFiles extends Files {
  readonly #bytes: Buffer;
  readonly #random: Random;

  constructor(bytes: Buffer, random: Random) {
    super({});
    this.#bytes = bytes;
    this.#random = random;
  }

  override pieceBytes(): number {
    const { length } = this.#bytes;
    return Math.max([4, 30, 2 ** 20][length % 3] as number, Math.floor(length / 200));
  }

  override async read(_: ListedFile, from: number, to: number): Promise<Buffer> {
    return this.#bytes.subarray(from, to);
  }

  override async *chunks(): AsyncGenerator<Buffer> {
    const most = Math.max(40, this.#bytes.length / 3);
    for (let at = 0, end = 1024; at < this.#bytes.length; at = end, end += 1 + this.#random.below(most))
      yield this.#bytes.subarray(at, end);
  }
}

/** Mostly a table, whose cells are hard ones. Some of its characters are then changed. */
function randomText(random: Random, delimiter: string, isJson: boolean): string {
  const pieces = [
    '"',
    '""',
    delimiter,
    '\n',
    '\r\n',
    '\r',
    'a',
    '12',
    ' ',
    'é',
    '𝄞',
    '\u0a22',
    '\u220a',
    ',',
    'x'.repeat(30),
  ];
  const some = (most: number): string => Array.from({ length: random.below(most) }, () => random.pick(pieces)).join('');
  const cell = (): string =>
    random.chance(0.5) ? `"${some(8).replaceAll('"', '""')}"` : random.pick(['', 'b', '5" pipe', '7']);
  const [width, breaks] = [1 + random.below(4), random.pick([['\n'], ['\r\n'], ['\r'], ['\n', '\r\n', '\r', '\n\n']])];
  const row = (): string =>
    isJson ? JSON.stringify({ a: some(5) }) : Array.from({ length: width }, cell).join(delimiter);
  const count = random.chance(0.003) ? 12_000 : random.below(40);
  let text = Array.from({ length: count }, () => row() + random.pick(breaks)).join('') + random.pick(['', row()]);
  for (let left = random.pick([0, 0, 1, 5]); left > 0; left--) {
    const at = random.below(text.length);
    text = text.slice(0, at) + some(3) + text.slice(at + random.below(3));
  }
  return text.toWellFormed();
}

async function outcomeOf(source: AsyncIterable<Parsed>): Promise<unknown[] | 'refused'> {
  const all: unknown[] = [];
  try {
    for await (const parsed of source) for (const one of Array.isArray(parsed) ? parsed : [[parsed]]) all.push(one);
  } catch (error) {
    if (error instanceof FanrayError) return 'refused';
    throw error;
  }
  return all;
}

/** Now and then it goes on from a cut's position, as a run that is resumed does. */
async function* inParts(
  host: RowsHost,
  file: ListedFile,
  settings: ReadSettings,
  random: Random,
): AsyncGenerator<Parsed> {
  const most = Math.max(random.pick([3, 20, 200]), (file.size as number) / 50);
  const cuttingFrom = (from: Cutting['from']): Cutting => {
    const isShared = random.chance(0.8);
    const tasks = {
      host,
      areHere: random.chance(0.5),
      isShared: () => isShared,
      runOnFile: (task: FileTask) => runFileTask(host, task),
    };
    return { tasks, file, from, quota: { size: 1 + random.below(most) } } as unknown as Cutting;
  };
  for (let from: Cutting['from'] | undefined = { offset: 0 }; from !== undefined; ) {
    const cuts = cutRows(cuttingFrom(from), settings);
    from = undefined;
    for await (const cut of cuts) {
      const { part, offset, line } = await cut.content;
      if (part !== undefined) yield* readPart(host, part as RowsPart);
      if (offset === undefined || part === undefined || !random.chance(0.1)) continue;
      from = { offset, line };
      break;
    }
  }
}

export async function splittingFailureOf(seed: number): Promise<string | undefined> {
  const random = new Random(seed);
  const [delimiter, isJson] = [random.pick([',', ';', '\t', '|', '::']), random.chance(0.15)];
  const text = randomText(random, delimiter, isJson);
  const littleEndian = (): Buffer => Buffer.from(`\ufeff${text}`, 'utf16le');
  const encoded = random.pick([
    () => Buffer.from(text),
    () => Buffer.from(`\ufeff${text}`),
    littleEndian,
    () => littleEndian().swap16(),
  ])();
  const whole = random.chance(0.1) ? gzipSync(encoded) : encoded;
  const isTorn = random.chance(0.05);
  const bytes = isTorn ? whole.subarray(0, random.below(whole.length)) : whole;
  const isGuessed = random.chance(0.3);
  const settings: ReadSettings = isJson
    ? { format: 'jsonl' }
    : { format: 'csv', ...(!isGuessed && { delimiter, header: false }) };
  const host = { files: new MemoryFiles(bytes, random), warn() {} };
  const file = { path: 'file', name: '', size: bytes.length };
  const failure = (what: string): string =>
    `Seed ${seed} (npm run soak -- 1 ${seed} splitting): ${what}, of ${inspect(text.slice(0, 2000))}`;
  const expected = await outcomeOf(readFileRows(host, file, settings));
  const got = await outcomeOf(inParts(host, file, settings, random));
  if (!isDeepStrictEqual(got, expected))
    return failure(`its parts gave ${inspect(got)}, and the whole ${inspect(expected)}`);
  if (isJson || isGuessed || isTorn || expected === 'refused' || expected.some(Array.isArray)) return undefined;
  // Another parser judges the rows. It keeps spaces after a closing quote, where ours drops them.
  const options = { delimiter, record_delimiter: ['\r\n', '\n', '\r'], relax_quotes: true, relax_column_count: true };
  const isFilled = (cells: unknown[]): boolean => cells.some((one) => String(one).trim() !== '');
  const [ours, theirs] = [expected.map((row) => Object.values(row as object)), parse(text, options)].map((rows) =>
    rows.filter(isFilled),
  );
  const mayDiffer = /"[ \t]+([,;|:\t\r\n]|$)/.test(text);
  return mayDiffer || isDeepStrictEqual(ours, theirs)
    ? undefined
    : failure(`it gave ${inspect(ours)}, and csv-parse ${inspect(theirs)}`);
}
