// The blobs port, on S3.

import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import {
  CopyObjectCommand,
  DeleteObjectsCommand,
  GetObjectCommand,
  HeadObjectCommand,
  PutObjectCommand,
  paginateListObjectsV2,
  S3Client,
  type S3ClientConfig,
} from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { BackendError } from '../../common/errors.js';
import { clearTimeout, setTimeout } from '../../common/timers.js';
import { joined, lengthOf, type Pieces } from '../../protocol/blob.js';
import { type Blobs, TransientError } from '../ports.js';
import { request, statusOf } from './aws-errors.js';
import { type AwsAccess, clientConfig } from './clients.js';
import { metered } from './metering.js';

const PART_BYTES = 8 * 2 ** 20;
const SLICE_BYTES = 2 ** 20;
const KEYS_PER_DELETE = 1000;
const BODY_SILENCE_MS = 10_000;

/** S3 may say nothing until it has copied all of a blob. */
const COPY_SILENCE_MS = 90_000;

export function s3Config(access: AwsAccess, silenceMs?: number): S3ClientConfig {
  return {
    ...clientConfig(access, silenceMs),
    // An emulator at `localhost` has no host name for each bucket.
    forcePathStyle: Boolean(process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL),
    // Asking first would cost each large upload a round trip and a connection of its own.
    expectContinueHeader: false,
    // Every blob carries a checksum of its own, and a byte range of an object has none.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
  };
}

export class S3Blobs implements Blobs {
  readonly #client: S3Client;
  readonly #bucket: string;
  readonly #access: AwsAccess;
  #copier: S3Client | undefined;

  constructor(access: AwsAccess, bucket: string) {
    this.#bucket = bucket;
    this.#access = access;
    this.#client = metered(new S3Client(s3Config(access)));
  }

  async put(key: string, pieces: Buffer | Pieces): Promise<void> {
    const all = Buffer.isBuffer(pieces) ? [pieces] : pieces;
    const [client, place] = [this.#client, { Bucket: this.#bucket, Key: key }];
    await request<unknown>(`write ${this.#url(key)}`, () =>
      lengthOf(all) <= PART_BYTES
        ? client.send(new PutObjectCommand({ ...place, Body: joined(pieces) }))
        : new Upload({ client, params: { ...place, Body: Readable.from(slicesOf(all)) }, partSize: PART_BYTES }).done(),
    );
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.#unlessAbsent(key, async () => {
      const { Body } = await this.#client.send(new GetObjectCommand({ Bucket: this.#bucket, Key: key }));
      return readResponseBody(Body as IncomingMessage);
    });
  }

  async has(key: string): Promise<boolean> {
    const head = (): Promise<object> => this.#client.send(new HeadObjectCommand({ Bucket: this.#bucket, Key: key }));
    return (await this.#unlessAbsent(key, head)) !== undefined;
  }

  async copy(from: string, to: string): Promise<void> {
    const command = new CopyObjectCommand({
      Bucket: this.#bucket,
      Key: to,
      CopySource: encodeURI(`${this.#bucket}/${from}`),
    });
    this.#copier ??= metered(new S3Client(s3Config(this.#access, COPY_SILENCE_MS)));
    const copier = this.#copier;
    await request(`copy ${this.#url(from)}`, () => copier.send(command));
  }

  list(Prefix: string): Promise<string[]> {
    return request(`list ${this.#url(Prefix)}`, async () => {
      const keys: string[] = [];
      const pages = paginateListObjectsV2({ client: this.#client }, { Bucket: this.#bucket, Prefix, Delimiter: '/' });
      for await (const { Contents = [] } of pages) keys.push(...Contents.map(({ Key }) => Key as string));
      return keys;
    });
  }

  async delete(keys: readonly string[]): Promise<void> {
    for (let from = 0; from < keys.length; from += KEYS_PER_DELETE) {
      const Objects = keys.slice(from, from + KEYS_PER_DELETE).map((Key) => ({ Key }));
      const { Errors = [] } = await request(`delete from ${this.#url('')}`, () =>
        this.#client.send(new DeleteObjectsCommand({ Bucket: this.#bucket, Delete: { Objects, Quiet: true } })),
      );
      // The request succeeds as a whole even when single keys fail.
      const [failed] = Errors;
      if (failed === undefined) continue;
      const message = `Could not delete ${this.#url(failed.Key ?? '')} (${failed.Code}: ${failed.Message}).`;
      throw failed.Code === 'AccessDenied' ? new BackendError(message) : new TransientError(message);
    }
  }

  close(): void {
    this.#client.destroy();
    this.#copier?.destroy();
  }

  #url(key: string): string {
    return `s3://${this.#bucket}/${key}`;
  }

  #unlessAbsent<T>(key: string, read: () => Promise<T>): Promise<T | undefined> {
    return request(`read ${this.#url(key)}`, () =>
      read().catch((error: Error) => {
        if (statusOf(error) === 404 && error.name !== 'NoSuchBucket') return undefined;
        throw error;
      }),
    );
  }
}

/** An upload copies each part that it sends, so it is given small slices and never the whole of a large blob. */
function* slicesOf(pieces: Pieces): Generator<Uint8Array> {
  for (const piece of pieces)
    for (let at = 0; at < piece.length; at += SLICE_BYTES) yield piece.subarray(at, at + SLICE_BYTES);
}

/** The SDK's timeouts end with the response's headers, so a body that stalls needs one of its own. */
export async function readResponseBody(body: IncomingMessage): Promise<Buffer> {
  const stalled = Object.assign(new Error('the response stalled'), { name: 'TimeoutError' });
  const silence = setTimeout(() => body.destroy(stalled), BODY_SILENCE_MS);
  try {
    // With its length known, the body is never held twice.
    const whole = Buffer.allocUnsafe(Number(body.headers['content-length'] ?? 0));
    const chunks: Buffer[] = [];
    let filled = 0;
    for await (const chunk of body as AsyncIterable<Buffer>) {
      if (whole.length === 0) chunks.push(chunk);
      else filled += chunk.copy(whole, filled);
      silence.refresh();
    }
    return whole.length === 0 ? Buffer.concat(chunks) : whole.subarray(0, filled);
  } finally {
    clearTimeout(silence);
  }
}
