// The work on files that a stream's driver has done outside its stages. Where it can, a worker does it.

import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { ColumnType } from '../parquet/column-types.js';
import { newDraftFolder, publish } from '../publishing.js';
import { type RangeScan, scanRange } from './records.js';
import type { RowsHost, WriteSettings } from './settings.js';
import { rewrite } from './writer.js';

/** Each can be repeated. `publish` has the file's bytes as its further argument, unless it has a `text`. */
export type FileTask =
  | ({ kind: 'scan' } & RangeScan)
  | { kind: 'publish'; path: string; text?: string; isExclusive?: boolean }
  | { kind: 'rewrite'; path: string; settings: WriteSettings; schema: ColumnType };

export async function runFileTask(host: RowsHost, task: FileTask, bytes: Buffer = Buffer.alloc(0)): Promise<unknown> {
  const { files } = host;
  if (task.kind === 'scan') return scanRange(files, task);
  const folder = await newDraftFolder(task.path);
  try {
    let draft = join(folder.path, 'part');
    if (task.kind === 'publish') await writeFile(draft, task.text ?? bytes);
    else {
      const { value: file } = await files.list(task.path).next();
      draft = (await rewrite(host, [file], folder.path, task.settings, task.schema)).path;
    }
    return await publish(files, draft, task.path, task.kind !== 'publish' || !task.isExclusive);
  } finally {
    folder.remove();
  }
}
