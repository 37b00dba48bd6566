// Tells which files of a place hold rows.

import { basename, sep } from 'node:path';
import { FanrayError, quote } from '../../common/errors.js';
import type { ListedFile } from '../files.js';
import { textAt } from '../publishing.js';
import { wildcardAt } from '../wildcards.js';
import { formatByName } from './formats.js';
import type { ReadSettings, RowsHost } from './settings.js';

/** A file of this name is in a folder while a stream has written only some of its parts. It has that stream's id. */
export const UNFINISHED = '_UNFINISHED';

/** Hadoop, Spark and pyarrow leave these beside their parts. Only S3 lists names that start with a dot. */
const MARKER = /^(\.|_SUCCESS$|_temporary$|_spark_metadata$|_(common_)?metadata$|_(started|committed)_)/;

/** Hive, Spark and pandas keep a column in folders such as `year=2026`, and leave it out of the files. */
const PARTITION = /^([^=]+)=/;

/** Lists the files of a place but for markers. Any text passes for CSV, so a README among the files is refused. */
export async function* listRowFiles(
  { files, warn }: RowsHost,
  { path, requesterPays, after }: { path: string; requesterPays?: boolean; after?: string },
  { format, columns }: ReadSettings,
): AsyncGenerator<ListedFile> {
  const seen: { known?: string; other?: string } = {};
  const wildcard = wildcardAt(path);
  const fixed = wildcard === -1 ? path.length : path.replaceAll(sep, '/').lastIndexOf('/', wildcard);
  let lookedIn: string | undefined;
  for await (const file of files.list(path, requesterPays, after)) {
    const name = basename(file.path);
    const folder = file.path.slice(0, -name.length);
    // A pattern may match the parts and not the marker beside them.
    const mayHideMarker = wildcard !== -1 && folder !== lookedIn && !requesterPays && name.startsWith('part-');
    if (mayHideMarker) lookedIn = folder;
    if (name === UNFINISHED || (mayHideMarker && (await textAt(files, folder + UNFINISHED)) !== undefined))
      warn({
        code: 'FANRAY_ROWS_MIXED',
        message: `The stream that writes ${quote(folder)} has not finished, so some rows are missing. Run it to its end.`,
      });
    const below = file.path === path ? [] : [name, ...folder.slice(fixed).replaceAll(sep, '/').split('/')];
    if (below.includes('_delta_log'))
      throw new FanrayError(
        `${quote(path)} has a Delta table, whose files include deleted and outdated rows. Export the table to Parquet first.`,
      );
    if (name === UNFINISHED || below.some((part) => MARKER.test(part))) continue;
    const [, partition] =
      below
        .slice(1)
        .map((part) => PARTITION.exec(part))
        .find(Boolean) ?? [];
    if (partition !== undefined && columns === undefined)
      warn({
        code: 'FANRAY_ROWS_GUESSED',
        message:
          `${quote(path)} has folders that are named for the values of ${quote(partition)}, and its rows get no column from ` +
          'those names. If you need it, read each folder by itself and add the value. If not, name the `columns` that you need.',
      });
    const isKnown = formatByName(name) !== undefined || /\.json(\.gz)?$/i.test(name);
    seen[isKnown ? 'known' : 'other'] ??= file.path;
    if (format === undefined && seen.known !== undefined && seen.other !== undefined)
      throw new FanrayError(
        `${quote(seen.other)} is not named as a file of rows, though ${quote(seen.known)} is. Choose the files with a ` +
          'wildcard such as *.csv, or set the option `format` to read them all.',
      );
    yield file;
  }
}
