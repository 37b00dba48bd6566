// Turns a row group of a Parquet file into rows.

import type { ColumnChunk, FileMetaData, SchemaTree } from 'hyparquet';
import { memoize } from '../../common/collections.js';
import { FanrayError, quote } from '../../common/errors.js';
import { objectMaker } from '../../protocol/values/object-layouts.js';
import type { Files, ListedFile } from '../files.js';
import type { Row } from '../rows/settings.js';
import { verifyPages } from './checksums.js';
import { adapt, PARSERS, plainName, Unreadable } from './exact-values.js';
import { damaged, fetchChunks, type RowGroup } from './footer.js';

/** Some rows of a group. It has `bytes` if its reader cannot reach the file. */
export interface GroupPart {
  kind: 'group';
  file: ListedFile;
  group: RowGroup;
  rows: [from: number, to: number];
  bytes?: Buffer;
}

/** Rows are made so many at a time, so that most are freed while they are young. */
const ROWS_AT_ONCE = 1000;

/** The library takes an offset of zero for none. */
const FIRST_OFFSET = 4;

export async function* readRowGroup(files: Files, part: GroupPart): AsyncGenerator<Row[]> {
  const { file, group } = part;
  const bytes = part.bytes ?? (await fetchChunks(files, file, group));
  const count = part.rows[1] - part.rows[0];
  const columns: unknown[][] = [];
  for (const name of group.columns) {
    try {
      columns.push(await readColumn(group, name, bytes, part.rows));
    } catch (error) {
      if (!(error instanceof Unreadable))
        throw damaged(
          file.path,
          `row group ${group.number}, column ${quote(name)}: ${(error as Error).message}`,
          error,
        );
      throw new FanrayError(
        `The column ${quote(name)} of ${quote(file.path)} ${error.message}. Convert it, or leave it out with the option \`columns\`.`,
      );
    }
  }
  const make = objectMaker(group.columns);
  const values = new Array<unknown>(columns.length);
  for (let from = 0; from < count; from += ROWS_AT_ONCE) {
    const rows: Row[] = [];
    for (let at = from; at < Math.min(count, from + ROWS_AT_ONCE); at++) {
      for (let column = 0; column < columns.length; column++) values[column] = (columns[column] as unknown[])[at];
      rows.push(make(values) as Row);
    }
    yield rows;
  }
}

const treeOf = memoize((schema: RowGroup['schema'], parse: (metadata: { schema: RowGroup['schema'] }) => SchemaTree) =>
  parse({ schema }),
);

/** The library is shown a file that has only this column of this row group. */
async function readColumn(
  group: RowGroup,
  name: string,
  bytes: Buffer,
  [rowStart, rowEnd]: GroupPart['rows'],
): Promise<unknown[]> {
  const { parquetRead, parquetSchema, compressors, deserializeTCompactProtocol } = await import('./library.js');
  const node = treeOf(group.schema, parquetSchema).children.find(({ element }) => element.name === name) as SchemaTree;
  const { elements, convert } = adapt(node, 0);
  const paths = leafPaths(node, [plainName(0)]);
  const chunks: ColumnChunk[] = [];
  let offset = FIRST_OFFSET;
  for (const { type, codec, path_in_schema, from, to, values } of group.chunks) {
    const [size, data_page_offset] = [BigInt(to - from), BigInt(offset)];
    offset += to - from;
    if (path_in_schema[0] !== name) continue;
    const end = offset - FIRST_OFFSET;
    verifyPages(bytes.subarray(end - (to - from), end), deserializeTCompactProtocol);
    const sizes = {
      num_values: BigInt(values),
      total_compressed_size: size,
      total_uncompressed_size: size,
      data_page_offset,
    };
    const meta_data = { type, codec, encodings: [], path_in_schema: paths[chunks.length] ?? [], ...sizes };
    chunks.push({ file_offset: data_page_offset, meta_data });
  }
  const num_rows = BigInt(group.rows);
  const metadata: FileMetaData = {
    ...{ version: 2, metadata_length: 0, num_rows },
    schema: [{ name: 'root', num_children: 1 }, ...elements],
    row_groups: [{ columns: chunks, num_rows, total_byte_size: BigInt(group.bytes) }],
  };
  const slice = (from: number, to = offset): ArrayBuffer =>
    new Uint8Array(bytes.subarray(from - FIRST_OFFSET, to - FIRST_OFFSET)).buffer;
  const pages: { columnData: ArrayLike<unknown>; rowStart: number }[] = [];
  const options = { metadata, rowStart, rowEnd, compressors, parsers: PARSERS, utf8: false };
  await parquetRead({ ...options, file: { byteLength: offset, slice }, onChunk: (page) => pages.push(page) });
  const column = new Array<unknown>(rowEnd - rowStart);
  let count = 0;
  for (const { columnData: data, rowStart: first } of pages)
    for (let at = Math.max(0, rowStart - first); at < Math.min(data.length, rowEnd - first); at++) {
      if (data[at] === undefined) throw new Error('a value is missing');
      column[count++] = convert ? convert(data[at]) : data[at];
    }
  if (count !== rowEnd - rowStart) throw new Error('it has too few values');
  return column;
}

/** The paths of a column's chunks, in the names that the library sees. */
function leafPaths({ children }: SchemaTree, path: string[]): string[][] {
  return children.length === 0 ? [path] : children.flatMap((child, at) => leafPaths(child, [...path, plainName(at)]));
}
