// What a file is cut into for a stream's workers.

import type { ListedFile } from '../../files/files.js';
import type { RowsPart } from '../../files/rows/reading.js';
import type { TextPart } from '../../files/text/part.js';
import type { EpochQuota } from './sizing.js';
import type { StreamTasks } from './tasks.js';

export const MOST_CHUNK_BYTES = 16 * 2 ** 20;

/** Where a file's next part starts: at a byte, or in Parquet at a row. This is part of the stored format. */
export interface FilePosition {
  offset?: number;
  line?: number;
}

/** Without `offset`, the file has no further part. Without `part`, no row ends within the cut. */
export interface CutContent extends FilePosition {
  part?: TextPart | RowsPart;
}

/** The size of a cut is known before its content, so that the contents of an epoch's cuts are found side by side. */
export interface Cut {
  bytes: number;
  /** Whether it is known to be the last of its file. */
  isLast?: boolean;
  content: CutContent | Promise<CutContent>;
}

export interface Cutting {
  tasks: StreamTasks;
  quota: EpochQuota;
  /** Gzip can be read only from its start. Up to this size one worker does that, and beyond it the driver. */
  wholeGzipBytes: number;
  file: ListedFile;
  /** An `offset` of zero is the file's start. */
  from: FilePosition & { offset: number };
}

/** Whether one worker reads all of a file. Until its first bytes have been read, a file is taken for no gzip. */
export function goesWhole({ tasks, quota, wholeGzipBytes, file, from }: Cutting, isPacked = false): boolean {
  const mostBytes = isPacked ? wholeGzipBytes : quota.size;
  return tasks.isShared(file.path) && from.offset === 0 && (file.size as number) <= mostBytes;
}
