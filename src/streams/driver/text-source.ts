// The driver's side of `stream.textFile`.

import { CheckpointError, FanrayError, quote } from '../../common/errors.js';
import { freeze } from '../../protocol/values/list.js';
import type { Step } from '../graph.js';
import { packPiece } from '../pieces.js';
import { Files, isInS3, type TextFile } from '../text/files.js';
import { formOf, HEAD_BYTES, isGzip } from '../text/form.js';
import type { TextPart } from '../text/part.js';
import { readBlocks, readByteRange } from '../text/reading.js';
import type { EpochSource, EpochSourceParts, SourceOutput } from './epoch-source.js';
import { EpochQuota } from './sizing.js';

const CHUNK_BYTES = { least: 1024, first: 64 * 1024, most: 16 * 2 ** 20 };

/** Opening a file takes about as long as reading this much of one. */
const FILE_BYTES = 16 * 1024;

/** Gzip can be read only from its start. Up to this size one worker does that, and beyond it the driver. */
const WHOLE_GZIP_BYTES = 8 * 2 ** 20;

/** The file that was read last, and how far. Without `offset`, it was read to its end. */
interface TextPosition {
  name: string;
  version: string | number | undefined;
  offset?: number;
}

interface Cut {
  part: TextPart;
  bytes: number;
  /** Where the file's next part starts, if it may have one. */
  offset?: number;
}

/** Cuts files into chunks, one for each instance in each epoch. The driver reads only what workers cannot. */
export class TextSource implements EpochSource {
  readonly has = 'enough';
  readonly quota: EpochQuota;
  readonly #parts: EpochSourceParts;
  readonly #text: NonNullable<Step['text']>;
  readonly #files: Files;
  readonly #cuts: AsyncGenerator<Cut & { file: TextFile }>;
  #next: IteratorResult<Cut & { file: TextFile }> | undefined;
  #position: TextPosition | undefined;

  constructor(parts: EpochSourceParts) {
    this.#parts = parts;
    this.#text = parts.node.step.text as NonNullable<Step['text']>;
    this.#files = new Files(parts.tasks.session);
    this.#position = parts.position as TextPosition | undefined;
    const { chunkBytes } = this.#text;
    this.quota = new EpochQuota(chunkBytes ?? CHUNK_BYTES.least, CHUNK_BYTES.first, chunkBytes ?? CHUNK_BYTES.most);
    this.#cuts = this.#cutAll(this.#position);
  }

  async take(): Promise<SourceOutput> {
    const { stage, tasks } = this.#parts;
    const ways = Math.max(...stage.outputs.map(({ parallelism }) => parallelism));
    const chunks: TextPart[][] = [];
    let amount = 0;
    let textBytes = 0;
    this.#next ??= await this.#cuts.next();
    while (chunks.length < ways && !this.#next.done) {
      const chunk: TextPart[] = [];
      for (let bytes = 0; !this.#next.done && (bytes === 0 || bytes + this.#next.value.bytes <= this.quota.size); ) {
        const { part, file, offset, bytes: more } = this.#next.value;
        chunk.push(part);
        bytes += Math.max(more, offset === undefined ? FILE_BYTES : 1);
        amount = Math.max(amount, bytes);
        textBytes += more;
        this.#position = { name: file.name, version: versionOf(file), offset };
        this.#next = await this.#cuts.next();
      }
      chunks.push(chunk);
    }
    const storing = chunks.map(async (chunk, base) => ({
      value: await tasks.store(packPiece([freeze(chunk)])),
      by: 0,
      from: 0,
      to: 1,
      base,
    }));
    return {
      pieces: await Promise.all(storing),
      amount,
      textBytes,
      position: this.#position,
      isEnd: this.#next.done === true,
    };
  }

  close(): Promise<unknown> {
    return this.#cuts.return(undefined);
  }

  async *#cutAll(resumed: TextPosition | undefined): AsyncGenerator<Cut & { file: TextFile }> {
    let isSkipping = resumed !== undefined;
    for await (const file of this.#files.list(this.#text.path, this.#text.requesterPays)) {
      if (file.size === undefined)
        throw new FanrayError(
          `${quote(file.path)} is a pipe or a device, which workers cannot share. Use stream.from(lines(path)).`,
        );
      if (isSkipping && file.name !== resumed?.name) continue;
      if (isSkipping && versionOf(file) !== resumed?.version) break;
      const from = isSkipping ? resumed?.offset : 0;
      isSkipping = false;
      if (from !== undefined) for await (const cut of this.#cut(file, from)) yield { ...cut, file };
    }
    if (!isSkipping) return;
    throw new CheckpointError(
      `The checkpoint ${quote(this.#parts.options.checkpoint as string)} has read ${quote(this.#text.given)} up to a file ` +
        `that has changed or gone since: ${quote(resumed?.name || this.#text.given)}. Put that back, or use another name.`,
    );
  }

  async *#cut(file: TextFile, start: number): AsyncGenerator<Cut> {
    const { encoding } = this.#text;
    const files = this.#files;
    const size = file.size as number;
    const isShared = this.#isShared(file);
    const whole: Cut = { part: { kind: 'whole', file, encoding }, bytes: size };
    if (isShared && start === 0 && size <= this.quota.size) return yield whole;
    const head = await files.read(file, 0, HEAD_BYTES);
    if (isGzip(head) && isShared && start === 0 && size <= WHOLE_GZIP_BYTES) return yield whole;
    if (isGzip(head)) return yield* this.#unpack(file, start);
    const form = formOf(file.path, head, encoding);
    for (let from = start; from < size; ) {
      const range: [number, number] = [from, Math.min(size, from + this.quota.size)];
      const part: TextPart = isShared
        ? { kind: 'range', file, form, range }
        : { kind: 'block', block: await readByteRange(files, file, form, range) };
      yield { part, bytes: range[1] - from, offset: range[1] < size ? range[1] : undefined };
      from = range[1];
    }
  }

  /** Offsets are in the unpacked text, and at the start of a line. */
  async *#unpack(file: TextFile, start: number): AsyncGenerator<Cut> {
    for await (const { form, offset, bytes: all } of readBlocks(this.#files, file, this.#text.encoding)) {
      const bytes = all.subarray(Math.max(0, start - offset));
      const end = offset + all.length;
      if (bytes.length > 0)
        yield {
          part: { kind: 'block', block: { form, offset: end - bytes.length, bytes } },
          bytes: bytes.length,
          offset: end,
        };
    }
  }

  /**
   * Whether workers can read the file themselves. Workers on this machine do not get the region and the credentials
   * that were passed to `init`.
   */
  #isShared({ path }: TextFile): boolean {
    const { engine, tasks } = this.#parts;
    const { region, credentials } = tasks.session.access ?? {};
    const isHere = engine.backend.isOnThisMachine === true;
    return isInS3(path) ? !isHere || (region ?? credentials) === undefined : isHere;
  }
}

function versionOf({ etag, size }: TextFile): TextPosition['version'] {
  return etag ?? size;
}
