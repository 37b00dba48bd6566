// The driver's side of `stream.textFile` and `stream.rows`.

import { CheckpointError, FanrayError, quote } from '../../common/errors.js';
import type { ListedFile } from '../../files/files.js';
import { listRowFiles } from '../../files/rows/listing.js';
import { freeze } from '../../protocol/values/list.js';
import type { Step } from '../graph.js';
import { packPiece } from '../pieces.js';
import { type Cut, type FilePosition, MOST_CHUNK_BYTES } from './cuts.js';
import type { EpochSource, EpochSourceParts, SourceOutput } from './epoch-source.js';
import { cutRows } from './row-cuts.js';
import { EpochQuota } from './sizing.js';
import { cutText } from './text-cuts.js';

const CHUNK_BYTES = { least: 1024, first: 64 * 1024, most: MOST_CHUNK_BYTES };

const WHOLE_GZIP_BYTES = 8 * 2 ** 20;

/** Opening a file takes about as long as reading this much of one. */
const FILE_BYTES = 16 * 1024;

/** The file that was read last, and how far. Without `offset`, it was read to its end. */
interface SourcePosition extends FilePosition {
  name: string;
  version: string | number | undefined;
}

type FileCut = Cut & { file: ListedFile };

/** Cuts files into chunks, one for each instance in each epoch. */
export class FileSource implements EpochSource {
  readonly has = 'enough';
  readonly quota: EpochQuota;
  readonly #parts: EpochSourceParts;
  readonly #text: NonNullable<Step['text']>;
  readonly #cuts: AsyncGenerator<FileCut>;
  #next: IteratorResult<FileCut> | undefined;
  #position: SourcePosition | undefined;

  constructor(parts: EpochSourceParts) {
    this.#parts = parts;
    this.#text = parts.node.step.text as NonNullable<Step['text']>;
    this.#position = parts.position as SourcePosition | undefined;
    const { chunkBytes } = this.#text;
    this.quota = new EpochQuota(chunkBytes ?? CHUNK_BYTES.least, CHUNK_BYTES.first, chunkBytes ?? CHUNK_BYTES.most);
    this.#cuts = this.#cutAll(this.#position);
  }

  async take(): Promise<SourceOutput> {
    const { stage, tasks } = this.#parts;
    const ways = Math.max(...stage.outputs.map(({ parallelism }) => parallelism));
    const chunks: FileCut[][] = [];
    let amount = 0;
    let textBytes = 0;
    this.#next ??= await this.#cuts.next();
    while (chunks.length < ways && !this.#next.done) {
      const chunk: FileCut[] = [];
      for (let bytes = 0; !this.#next.done && (bytes === 0 || bytes + this.#next.value.bytes <= this.quota.size); ) {
        const cut = this.#next.value;
        chunk.push(cut);
        bytes += Math.max(cut.bytes, cut.isLast ? FILE_BYTES : 1);
        amount = Math.max(amount, bytes);
        textBytes += cut.bytes;
        this.#next = await this.#cuts.next();
      }
      chunks.push(chunk);
    }
    const storing = chunks.map(async (chunk, base) => {
      const parts = (await Promise.all(chunk.map(({ content }) => content))).flatMap(({ part }) => part ?? []);
      return { value: await tasks.store(packPiece([freeze(parts)])), by: 0, from: 0, to: 1, base };
    });
    const pieces = await Promise.all(storing);
    const last = chunks.at(-1)?.at(-1);
    if (last !== undefined) {
      const { offset, line } = await last.content;
      this.#position = { name: last.file.name, version: versionOf(last.file), offset, line };
    }
    return { pieces, amount, textBytes, position: this.#position, isEnd: this.#next.done === true };
  }

  close(): Promise<unknown> {
    return this.#cuts.return(undefined);
  }

  async *#cutAll(resumed: SourcePosition | undefined): AsyncGenerator<FileCut> {
    const { tasks, node, options } = this.#parts;
    const { path, requesterPays, encoding, given, chunkBytes: wholeGzipBytes = WHOLE_GZIP_BYTES } = this.#text;
    const settings = node.step.rows?.settings;
    const listed = settings
      ? listRowFiles(tasks.host, this.#text, settings)
      : tasks.host.files.list(path, requesterPays);
    let isSkipping = resumed !== undefined;
    for await (const file of listed) {
      if (file.size === undefined)
        throw new FanrayError(
          `${quote(file.path)} is a pipe or a device, which workers cannot share. Use stream.from(${settings ? 'rows' : 'lines'}(path)).`,
        );
      if (isSkipping && file.name !== resumed?.name) continue;
      if (isSkipping && versionOf(file) !== resumed?.version) break;
      const { offset, line }: FilePosition = isSkipping ? (resumed as FilePosition) : { offset: 0 };
      isSkipping = false;
      if (offset === undefined) continue;
      const cutting = { tasks, quota: this.quota, wholeGzipBytes, file, from: { offset, line } };
      for await (const cut of settings ? cutRows(cutting, settings) : cutText(cutting, encoding))
        yield { ...cut, file };
    }
    if (!isSkipping) return;
    throw new CheckpointError(
      `The checkpoint ${quote(options.checkpoint as string)} has read ${quote(given)} up to a file ` +
        `that has changed or gone since: ${quote(resumed?.name || given)}. Put that back, or use another name.`,
    );
  }
}

function versionOf({ etag, size }: ListedFile): SourcePosition['version'] {
  return etag ?? size;
}
