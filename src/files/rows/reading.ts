// Reads the rows of a file from its start to its end, or those of the part that a driver has cut from it.

import { preceded } from '../../common/async.js';
import type { ListedFile } from '../files.js';
import { type RowGroup, readRowGroups } from '../parquet/footer.js';
import { type GroupPart, readRowGroup } from '../parquet/reader.js';
import type { Form } from '../text/form.js';
import { blocksIn, readWholeLines } from '../text/reading.js';
import type { Parsed } from './bad-rows.js';
import { formatByName, isParquet } from './formats.js';
import { type Position, readScanned, wholeRecords } from './records.js';
import type { ReadSettings, RowsHost } from './settings.js';
import { type OpenText, openText, parseRecords, refuseCsvOptions, type TextLayout } from './text-rows.js';

/** Rows for a worker. It fetches them itself, unless the part has their `bytes`. */
export type RowsPart =
  | { kind: 'file'; file: ListedFile; settings: ReadSettings }
  | {
      kind: 'records';
      file: ListedFile;
      form: Form;
      layout: TextLayout;
      line: number;
      range: [from: number, to: number];
      /** Where small blocks of whole records end, up to the end of the range. They save a second scan. */
      ends?: Position[];
      bytes?: Buffer;
    }
  | GroupPart;

export interface OpenFile {
  groups?: RowGroup[];
  text?: OpenText;
  close(): Promise<unknown>;
}

/** Finds a file's format and layout. `requestBytes` is how much of an object in S3 is asked for at a time. */
export async function openFile(
  { files, warn }: RowsHost,
  file: ListedFile,
  settings: ReadSettings,
  requestBytes?: number,
): Promise<OpenFile> {
  const { path } = file;
  const named = settings.format ?? formatByName(path);
  const chunks = files.chunks(file, requestBytes);
  const close = (): Promise<unknown> => chunks.return(undefined);
  try {
    // Of what may be Parquet, no more is fetched than its magic number.
    const isText = named === 'csv' || named === 'jsonl' || file.size === undefined;
    const head: Buffer = isText ? ((await chunks.next()).value ?? Buffer.alloc(0)) : await files.read(file, 0, 8);
    if (isParquet(path, head, settings)) {
      refuseCsvOptions(path, 'Parquet', settings);
      return { close, groups: await readRowGroups(files, file, settings.columns) };
    }
    const blocks = blocksIn(preceded(isText ? [head] : [], chunks), path, settings.encoding);
    const closeAll = (): Promise<unknown> => blocks.return(undefined).then(close);
    return { close: closeAll, text: await openText(blocks, settings, warn) };
  } catch (error) {
    await close();
    throw error;
  }
}

export async function* readFileRows(host: RowsHost, file: ListedFile, settings: ReadSettings): AsyncGenerator<Parsed> {
  const { groups = [], text, close } = await openFile(host, file, settings);
  try {
    for (const group of groups) yield* readPart(host, { kind: 'group', file, group, rows: [0, group.rows] });
    if (text !== undefined) yield* parseRecords(text.records, file.path, text.layout);
  } finally {
    await close();
  }
}

export async function* readPart(host: RowsHost, part: RowsPart): AsyncGenerator<Parsed> {
  const { file } = part;
  if (part.kind === 'file') return yield* readFileRows(host, file, part.settings);
  if (part.kind === 'group') return yield* readRowGroup(host.files, part);
  const { form, layout, line, range, ends } = part;
  if (ends !== undefined)
    return yield* parseRecords(
      readScanned(host.files, file, form, { offset: range[0], line }, ends),
      file.path,
      layout,
    );
  const blocks = part.bytes
    ? [{ form, offset: range[0], bytes: part.bytes }]
    : readWholeLines(host.files, file, form, range);
  yield* parseRecords(wholeRecords(blocks, layout.delimiter, line), file.path, layout);
}
