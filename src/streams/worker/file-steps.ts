// The steps of a stream that read and write files.

import { readFile } from 'node:fs/promises';
import { Files } from '../../files/files.js';
import { type DraftFolder, newDraftFolder } from '../../files/publishing.js';
import { badRowError } from '../../files/rows/bad-rows.js';
import { type RowsPart, readPart } from '../../files/rows/reading.js';
import type { RowsHost, WriteSettings } from '../../files/rows/settings.js';
import { type Draft, RowWriter } from '../../files/rows/writer.js';
import { linesOf } from '../../files/text/block.js';
import { blocksOf, type TextPart } from '../../files/text/part.js';
import type { BadRow } from '../../options/row-options.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import { type Push, pushAll } from './chain.js';

/** Its warnings go to the script, each once. */
export function rowsHostOf(session: WorkerSession): RowsHost {
  const warned = new Set<string>();
  return {
    files: new Files(session),
    warn(warning) {
      if (!warned.has(warning.message)) session.channel.notify({ kind: 'warning', ...warning });
      warned.add(warning.message);
    },
  };
}

/** If there are `badRows`, a row that cannot be read is added to them. */
export function reading(host: RowsHost, badRows: BadRow[] | undefined, next: Push): Push {
  return async (parts) => {
    for (const part of parts as (TextPart | RowsPart)[]) {
      if (part.kind === 'whole' || part.kind === 'range' || part.kind === 'block') {
        for await (const block of blocksOf(host.files, part)) await pushAll(linesOf(block), next);
        continue;
      }
      for await (const parsed of readPart(host, part)) {
        if (Array.isArray(parsed)) await pushAll(parsed, next);
        else if (badRows !== undefined) badRows.push(parsed);
        else throw badRowError(parsed);
      }
    }
  };
}

/** Writes the rows of one instance in one epoch as one file, which the driver publishes once it has committed the epoch. */
export class PartWriter {
  readonly push: Push;
  readonly #folder: DraftFolder;
  readonly #writer: RowWriter;

  static async open(host: RowsHost, settings: WriteSettings): Promise<PartWriter> {
    const folder = await newDraftFolder();
    return new PartWriter(folder, await RowWriter.open(host, folder.path, settings));
  }

  private constructor(folder: DraftFolder, writer: RowWriter) {
    this.#folder = folder;
    this.#writer = writer;
    this.push = (row) => void writer.add(row);
  }

  async finish(): Promise<(Omit<Draft, 'path'> & { bytes: Buffer }) | undefined> {
    const { path, ...draft } = await this.#writer.finish();
    return draft.rows === 0 ? undefined : { ...draft, bytes: await readFile(path) };
  }

  close(): void {
    this.#writer.close();
    this.#folder.remove();
  }
}
