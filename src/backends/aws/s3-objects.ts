// Reads and writes the user's own buckets, which may be in any region.

import { createReadStream, statSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  S3Client,
} from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { systemClock } from '../../common/clock.js';
import { getOrInsert } from '../../common/collections.js';
import { BackendError, quote } from '../../common/errors.js';
import type { ObjectPlace, Objects, S3Object } from '../ports.js';
import { retrier } from '../retrying.js';
import { request, statusOf } from './aws-errors.js';
import type { AwsAccess } from './clients.js';
import { metered } from './metering.js';
import { readResponseBody, s3Config } from './s3-blobs.js';

/** S3 takes an object in at most so many parts. */
const PART = { leastBytes: 16 * 2 ** 20, most: 10_000 };

const CHANGED = 'It changed while it was being read. Read it once nothing writes to it';

/** The advice for each name of error. The general advice in aws-errors.ts is about fanray's own bucket. */
const REMEDIES = new Map([
  [
    'AccessDenied',
    "It takes s3:ListBucket and s3:GetObject, and to write s3:PutObject and s3:DeleteObject, which a stack's `buckets` parameter grants, and under a KMS key kms:Decrypt. " +
      'For a bucket whose readers pay, pass `requesterPays: true`',
  ],
  ['InvalidObjectState', 'The object is archived: restore it first'],
  ['InvalidRange', CHANGED],
  ['NoSuchKey', CHANGED],
  ['NoSuchBucket', "Check the bucket's name"],
]);

export class S3Objects implements Objects {
  readonly #access: AwsAccess;
  readonly #first: S3Client;
  /**
   * A client for each bucket in another region. The SDK's own way to follow a redirect is not safe for requests that
   * overlap.
   */
  readonly #clients = new Map<string, S3Client>();
  readonly #retry = retrier(systemClock);

  constructor(access: AwsAccess) {
    this.#access = access;
    this.#first = metered(new S3Client(s3Config(access)));
  }

  async *list(place: ObjectPlace, StartAfter?: string): AsyncGenerator<S3Object> {
    const { bucket, key: Prefix } = place;
    let ContinuationToken: string | undefined;
    do {
      // XML cannot carry every character of a key.
      const input = { ...bucketOf(place), Prefix, StartAfter, ContinuationToken, EncodingType: 'url' } as const;
      const page = await this.#send('list', place, (client) => client.send(new ListObjectsV2Command(input)));
      for (const { Key = '', Size, ETag, LastModified } of page.Contents ?? []) {
        const key = page.EncodingType === 'url' ? decodeURIComponent(Key.replaceAll('+', ' ')) : Key;
        // Consoles make such empty objects to show a folder.
        if (!key.endsWith('/') || Size !== 0) yield describe({ bucket, key }, Size, ETag, LastModified);
      }
      ContinuationToken = page.NextContinuationToken;
    } while (ContinuationToken !== undefined);
  }

  find(place: ObjectPlace): Promise<S3Object | undefined> {
    return this.#send('read', place, (client) =>
      client.send(new HeadObjectCommand({ ...bucketOf(place), Key: place.key })).then(
        ({ ContentLength, ETag, LastModified }) => describe(place, ContentLength, ETag, LastModified),
        // Whoever may list only under a prefix is denied, and not told, that there is no such key.
        (error: unknown) => (statusOf(error) === 404 || statusOf(error) === 403 ? undefined : Promise.reject(error)),
      ),
    );
  }

  read(place: ObjectPlace, etag: string, from: number, to: number): Promise<Buffer> {
    return this.#send('read', place, async (client) => {
      const { Body, ETag } = await client.send(
        new GetObjectCommand({ ...bucketOf(place), Key: place.key, Range: `bytes=${from}-${to - 1}` }),
      );
      const bytes = await readResponseBody(Body as IncomingMessage);
      if (ETag === etag && bytes.length === to - from) return bytes;
      throw new BackendError(`Could not read ${quote(urlOf(place))}. ${CHANGED}.`);
    });
  }

  async write(place: ObjectPlace, file: string): Promise<void> {
    const partSize = Math.max(PART.leastBytes, Math.ceil(statSync(file).size / PART.most));
    await this.#send('write', place, (client) => {
      const Body = createReadStream(file);
      const upload = new Upload({ client, params: { ...bucketOf(place), Key: place.key, Body }, partSize });
      return upload.done().finally(() => Body.destroy());
    });
  }

  async delete(place: ObjectPlace): Promise<void> {
    await this.#send('delete', place, (client) =>
      client.send(new DeleteObjectCommand({ ...bucketOf(place), Key: place.key })),
    );
  }

  #send<T>(verb: string, place: ObjectPlace, send: (client: S3Client) => Promise<T>): Promise<T> {
    const { bucket } = place;
    const doing = `${verb} ${quote(urlOf(place))}`;
    const redirect = (error: { $response?: { headers?: Record<string, string> } }): Promise<T> => {
      const region = error.$response?.headers?.['x-amz-bucket-region'];
      if (region === undefined || (statusOf(error) !== 301 && statusOf(error) !== 400)) throw error;
      return send(
        getOrInsert(this.#clients, bucket, () => metered(new S3Client({ ...s3Config(this.#access), region }))),
      );
    };
    const explain = (error: Error): never => {
      const remedy = REMEDIES.get(error.name);
      throw remedy === undefined
        ? error
        : new BackendError(`Could not ${doing} (${error.name}). ${remedy}.`, { cause: error });
    };
    return this.#retry(() =>
      request(doing, () =>
        send(this.#clients.get(bucket) ?? this.#first)
          .catch(redirect)
          .catch(explain),
      ),
    );
  }
}

function bucketOf({ bucket, requesterPays }: ObjectPlace): { Bucket: string; RequestPayer?: 'requester' } {
  return { Bucket: bucket, RequestPayer: requesterPays ? 'requester' : undefined };
}

function urlOf({ bucket, key }: ObjectPlace): string {
  return `s3://${bucket}/${key}`;
}

function describe(place: ObjectPlace, size = 0, etag = '', lastModified = new Date(0)): S3Object {
  return { url: urlOf(place), bucket: place.bucket, key: place.key, size, etag, lastModified };
}
