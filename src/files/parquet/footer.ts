// Reads a Parquet file's footer, and describes its row groups so that each can be read alone.

import type { ColumnMetaData, FileMetaData, SchemaElement } from 'hyparquet';
import { forEachConcurrently } from '../../common/async.js';
import { FanrayError, quote } from '../../common/errors.js';
import type { Files, ListedFile } from '../files.js';
import { noSuchColumn } from '../rows/bad-rows.js';
import { NO_FIELDS } from './column-types.js';

/** A row group is decoded in memory. These count only the columns that are read. */
const MOST_IN_GROUP = { bytes: 2 ** 30, values: 100_000_000 };

const FOOTER_BYTES = { guessed: 16 * 1024, most: 256 * 2 ** 20 };

type Chunk = Pick<ColumnMetaData, 'type' | 'codec' | 'path_in_schema'> & { from: number; to: number; values: number };

/** Plain data, with only the chunks of the columns that are wanted. */
export interface RowGroup {
  /** It counts from 1. */
  number: number;
  rows: number;
  /** The size of the chunks once they are decompressed. */
  bytes: number;
  schema: SchemaElement[];
  columns: readonly string[];
  chunks: Chunk[];
}

export function damaged(path: string, how: string, cause?: unknown): FanrayError {
  return new FanrayError(`${quote(path)} is Parquet that is damaged or cut short (${how}). Fetch or make it again.`, {
    cause,
  });
}

async function readFooter(files: Files, file: ListedFile): Promise<Buffer> {
  const { path, size } = file;
  if (size === undefined)
    throw new FanrayError(`${quote(path)} is a pipe, but Parquet is read from its end. Save it as a file.`);
  const tail = await files.read(file, Math.max(0, size - FOOTER_BYTES.guessed), size);
  const magic = tail.length < 12 ? '' : tail.toString('latin1', tail.length - 4);
  if (magic === 'PARE') throw new FanrayError(`${quote(path)} is encrypted Parquet. Decrypt it first.`);
  if (magic !== 'PAR1') throw damaged(path, 'it does not end as Parquet does');
  const length = tail.readUInt32LE(tail.length - 8) + 8;
  if (length > Math.min(size, FOOTER_BYTES.most)) throw damaged(path, `its footer claims ${length} bytes`);
  return length <= tail.length ? tail : files.read(file, size - length, size);
}

export async function readRowGroups(
  files: Files,
  file: ListedFile,
  wanted: readonly string[] | undefined,
): Promise<RowGroup[]> {
  const { path } = file;
  const [{ parquetMetadata, parquetSchema }, footer] = await Promise.all([
    import('./library.js'),
    readFooter(files, file),
  ]);
  let metadata: FileMetaData;
  let names: string[];
  try {
    metadata = parquetMetadata(footer, { geoparquet: false, parsers: { jsonFromBytes: () => undefined } });
    names = parquetSchema(metadata).children.map(({ element }) => element.name);
  } catch (error) {
    throw damaged(path, (error as Error).message, error);
  }
  const repeated = names.find((name, at) => names.indexOf(name) !== at && (wanted?.includes(name) ?? true));
  if (repeated !== undefined)
    throw new FanrayError(
      `${quote(path)} has two columns named ${quote(repeated)}. Rename one, or leave it out with the option \`columns\`.`,
    );
  const groups = metadata.row_groups.filter(({ num_rows }) => num_rows !== 0n);
  for (const name of groups.length > 0 ? (wanted ?? []) : [])
    if (!names.includes(name)) throw noSuchColumn(path, 'columns', name, names);
  const columns = wanted ?? names.filter((name) => name !== NO_FIELDS);
  const isWanted = new Set(columns);
  return groups.map(({ num_rows, columns: all }, at) => {
    const own = all.flatMap(({ meta_data: meta }) =>
      meta && isWanted.has(meta.path_in_schema[0] as string) ? meta : [],
    );
    const bytes = own.reduce((sum, meta) => sum + Number(meta.total_uncompressed_size), 0);
    const group = {
      number: at + 1,
      rows: Number(num_rows),
      bytes,
      schema: metadata.schema,
      columns,
      chunks: own.map(chunkOf),
    };
    checkGroup(file, group);
    return group;
  });
}

function chunkOf(meta: ColumnMetaData): Chunk {
  const { type, codec, path_in_schema, dictionary_page_offset: dictionary = 0n, data_page_offset: data } = meta;
  const from = Number(dictionary > 0n && (dictionary < data || data === 0n) ? dictionary : data);
  return {
    type,
    codec,
    path_in_schema,
    from,
    to: from + Number(meta.total_compressed_size),
    values: Number(meta.num_values),
  };
}

function checkGroup({ path, size = 0 }: ListedFile, { number, rows, bytes, chunks }: RowGroup): void {
  if (!(rows > 0 && bytes >= 0 && chunks.every(({ from, to }) => from >= 4 && to >= from && to <= size)))
    throw damaged(path, `row group ${number} is not within the file`);
  const values = Math.max(
    rows,
    chunks.reduce((sum, chunk) => sum + chunk.values, 0),
  );
  if (bytes <= MOST_IN_GROUP.bytes && values <= MOST_IN_GROUP.values) return;
  throw new FanrayError(
    `Row group ${number} of ${quote(path)} has ${values} values in ${Math.round(bytes / 2 ** 20)} MiB, and the limit is ` +
      `${MOST_IN_GROUP.values} in ${MOST_IN_GROUP.bytes / 2 ** 20} MiB. Read fewer \`columns\`, or write the file with smaller row groups.`,
  );
}

/** Fetches a group's chunks, and gives them one after another. Neighbours share a request. */
export async function fetchChunks(files: Files, file: ListedFile, { chunks }: RowGroup): Promise<Buffer> {
  const ranges: { from: number; to: number; bytes?: Buffer }[] = [];
  for (const { from, to } of chunks) {
    const last = ranges.at(-1);
    if (last?.to === from) last.to = to;
    else ranges.push({ from, to });
  }
  await forEachConcurrently(ranges, async (range) => {
    range.bytes = await files.read(file, range.from, range.to);
  });
  return ranges.length === 1 ? (ranges[0]?.bytes as Buffer) : Buffer.concat(ranges.map(({ bytes }) => bytes as Buffer));
}
