// Cuts a file of rows: Parquet by its row groups, and text between records.
//
// A range of CSV does not show whether it starts inside quotes. So each range is first scanned for both cases, and the
// scans are then put end to end. That gives exact boundaries and line numbers before any function of the user's runs.

import { fetchChunks, type RowGroup } from '../../files/parquet/footer.js';
import { openFile } from '../../files/rows/reading.js';
import { type Position, rowTooLong, type ScannedRange, wholeRecords } from '../../files/rows/records.js';
import type { ReadSettings } from '../../files/rows/settings.js';
import { type OpenText, SAMPLE_BYTES } from '../../files/rows/text-rows.js';
import { MAX_LINE_BYTES, restOf, unitOf } from '../../files/text/block.js';
import { isGzip } from '../../files/text/form.js';
import { type Cut, type CutContent, type Cutting, goesWhole, MOST_CHUNK_BYTES } from './cuts.js';

/** Each slice of a row group fetches all of it, so there are at most so many. */
const MOST_SLICES = 16;

export async function* cutRows(cutting: Cutting, settings: ReadSettings): AsyncGenerator<Cut> {
  const { tasks, file } = cutting;
  const size = file.size as number;
  const whole: Cut = { bytes: size, isLast: true, content: { part: { kind: 'file', file, settings } } };
  if (goesWhole(cutting)) return yield whole;
  const isPacked = isGzip(await tasks.host.files.read(file, 0, 2));
  if (isPacked && goesWhole(cutting, true)) return yield whole;
  const isScanned = tasks.isShared(file.path) && !isPacked;
  const { groups, text, close } = await openFile(
    tasks.host,
    file,
    settings,
    isScanned ? SAMPLE_BYTES + 8192 : undefined,
  );
  try {
    if (groups !== undefined) yield* cutGroups(cutting, groups);
    else if (text !== undefined) yield* (isScanned ? cutRanges : passRecords)(cutting, text);
  } finally {
    await close();
  }
}

async function* cutGroups({ tasks, quota, file, from }: Cutting, groups: readonly RowGroup[]): AsyncGenerator<Cut> {
  let first = 0;
  for (const group of groups) {
    // A group of values that repeat is small, however many rows it has.
    const size = Math.min(MOST_CHUNK_BYTES, Math.max(group.bytes, 8 * group.rows * Math.max(1, group.chunks.length)));
    let bytes: Buffer | undefined;
    for (let at = Math.max(0, from.offset - first); at < group.rows; ) {
      const end = Math.min(group.rows, at + Math.ceil(group.rows * Math.max(1 / MOST_SLICES, quota.size / size)));
      if (!tasks.isShared(file.path)) bytes ??= await fetchChunks(tasks.host.files, file, group);
      const content: CutContent = { part: { kind: 'group', file, group, rows: [at, end], bytes }, offset: first + end };
      yield { bytes: Math.floor((size * (end - at)) / group.rows), content };
      at = end;
    }
    first += group.rows;
  }
}

/** The driver reads the file, as workers cannot. */
async function* passRecords({ quota, file, from }: Cutting, { form, layout, records }: OpenText): AsyncGenerator<Cut> {
  for await (const block of records) {
    const firstLine = from.offset > block.offset ? (from.line as number) : block.line;
    const rest = { ...block, ...restOf(block, from.offset), line: firstLine };
    if (rest.bytes.length === 0) continue;
    const pieces =
      rest.bytes.length > quota.size ? wholeRecords([rest], layout.delimiter, firstLine, quota.size) : [rest];
    for await (const { offset, bytes, line, nextLine } of pieces) {
      const range: [number, number] = [offset, offset + bytes.length];
      const part = { kind: 'records', file, form, layout, line, range, bytes } as const;
      yield { bytes: bytes.length, content: { part, offset: range[1], line: nextLine } };
    }
  }
}

async function* cutRanges(
  { tasks, quota, file, from }: Cutting,
  { form, layout, start }: OpenText,
): AsyncGenerator<Cut> {
  const size = file.size as number;
  const { delimiter } = layout;
  /** The first record that no cut has, and what the scans so far have shown of where they end. */
  let open: Position = from.offset > 0 ? (from as Position) : start;
  let [isInQuotes, line] = [false, open.line];
  const scan = (range: [number, number], startsInQuotes: boolean[]): Promise<ScannedRange[]> =>
    tasks.runOnFile(
      { kind: 'scan', file, form, range, delimiter, startsInQuotes },
      tasks.areHere ? 'driver' : 'worker',
    ) as Promise<ScannedRange[]>;
  const contentOf = async (range: [number, number], before: unknown): Promise<CutContent> => {
    // On this machine the driver scans each range in turn, and so knows how it starts.
    const [, both] = await Promise.all([
      before,
      tasks.areHere ? undefined : scan(range, delimiter ? [false, true] : [false]),
    ]);
    const scanned = (both?.[Number(isInQuotes)] ?? (await scan(range, [isInQuotes]))[0]) as ScannedRange;
    const first = open;
    const ends = scanned.ends.flatMap((one) => (one.offset > first.offset ? { ...one, line: line + one.line } : []));
    if (scanned.last !== undefined) open = { offset: scanned.last.offset, line: line + scanned.last.line };
    [isInQuotes, line] = [scanned.isInQuotes, line + scanned.lines];
    if (range[1] - open.offset > MAX_LINE_BYTES) throw rowTooLong(file.path, open.line);
    const end = range[1] === size ? size : open.offset;
    const part = {
      kind: 'records',
      file,
      form,
      layout,
      line: first.line,
      range: [first.offset, end] as [number, number],
      // The worker's own scan finds a row that is too long, or whose quotes do not close.
      ends: end === open.offset && end - first.offset <= MAX_LINE_BYTES ? ends : undefined,
    } as const;
    return { ...(range[1] < size && open), part: end > first.offset ? part : undefined };
  };
  let content: Promise<CutContent> | undefined;
  // A range starts after the first line break that it has, and a record starts after one.
  const firstAt = open.offset > form.start ? open.offset - unitOf(form) : 0;
  // A range from the file's start also has the empty line that is before the first record.
  if (firstAt === 0 && open.offset > form.start) line--;
  for (let at = firstAt; at < size; ) {
    const end = Math.min(size, at + Math.max(unitOf(form), quota.size));
    content = contentOf([at, end], content);
    content.catch(() => {});
    yield { bytes: end - at, isLast: end === size, content };
    at = end;
  }
}
