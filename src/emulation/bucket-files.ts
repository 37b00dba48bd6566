// Keeps a bucket of fauxqs in files, as fauxqs itself holds everything in memory.

import { FileBlobs } from '../backends/local/file-blobs.js';
import { FanrayError } from '../common/errors.js';
import { sha256 } from '../protocol/addresses.js';

type S3Server = ReturnType<typeof import('fauxqs').buildApp>;

type Reply = { body: string; headers: Record<string, unknown> };

const FOLDER = 'objects/';

/** fauxqs takes at most 11 MiB in one request. */
const PART_BYTES = 8 * 2 ** 20;

/** These end with their driver. Other scratch is kept, as a named actor's waiting calls are among it. */
const SCRATCH_OF_BATCHES = /^scratch\/.*\.(input|results|captured)$/;

/**
 * Writes each change of an object to `dir` before the request is answered, so that what was stored survives a kill.
 * Returns the function that loads the objects of earlier starts.
 */
export function keepBucket(server: S3Server, bucket: string, dir: string): () => Promise<void> {
  const files = new FileBlobs(dir);
  const urlOf = (key: string): string => `/${bucket}/${key.split('/').map(encodeURIComponent).join('/')}`;
  let isLoaded = false;
  let writing: Promise<unknown> = Promise.resolve();

  // A file is named by a hash, as a key may hold anything. Its first line is the key.
  const write = async (key: string): Promise<void> => {
    const { statusCode, rawPayload } = await server.inject({ method: 'GET', url: urlOf(key) });
    if (statusCode === 200)
      await files.put(FOLDER + sha256(key), [Buffer.from(`${JSON.stringify(key)}\n`), rawPayload]);
    else await files.delete([FOLDER + sha256(key)]);
  };

  server.addHook('onSend', async ({ method, url, body }) => {
    if (!isLoaded || method === 'GET' || method === 'HEAD') return;
    const keys = changedKeys(bucket, url, body).filter((key) => !SCRATCH_OF_BATCHES.test(key));
    // One at a time, so that an older content never replaces a newer one.
    writing = writing.catch(() => {}).then(() => Promise.all(keys.map(write)));
    await writing;
  });

  return async () => {
    for (const name of await files.list(FOLDER)) {
      const file = (await files.get(name)) as Buffer;
      const end = file.indexOf('\n');
      await upload(server, urlOf(JSON.parse(file.toString('utf8', 0, end))), file.subarray(end + 1));
    }
    isLoaded = true;
  };
}

async function upload(server: S3Server, url: string, content: Buffer): Promise<void> {
  const send = async (method: 'PUT' | 'POST', query: string, payload: Buffer | string): Promise<Reply> => {
    const headers = { 'content-type': 'application/octet-stream' };
    const reply = await server.inject({ method, url: url + query, headers, payload });
    if (reply.statusCode === 200) return reply;
    throw new FanrayError(`The kept object ${url} could not be loaded, and is still in its file. ${reply.body}`);
  };
  if (content.length <= PART_BYTES) return void (await send('PUT', '', content));
  const id = /<UploadId>(.*?)</.exec((await send('POST', '?uploads', '')).body)?.[1];
  let parts = '';
  for (let at = 0, number = 1; at < content.length; at += PART_BYTES, number++) {
    const { headers } = await send(
      'PUT',
      `?partNumber=${number}&uploadId=${id}`,
      content.subarray(at, at + PART_BYTES),
    );
    parts += `<Part><PartNumber>${number}</PartNumber><ETag>${headers.etag}</ETag></Part>`;
  }
  await send('POST', `?uploadId=${id}`, `<CompleteMultipartUpload>${parts}</CompleteMultipartUpload>`);
}

function changedKeys(bucket: string, url: string, body: unknown): string[] {
  const [, name, path = '', query = ''] = /^\/([^/?]*)\/?([^?]*)\??(.*)/.exec(url) ?? [];
  if (name !== bucket) return [];
  if (!new URLSearchParams(query).has('delete')) return path === '' ? [] : [decodeURIComponent(path)];
  return Array.from(String(body).matchAll(/<Key>(.*?)<\/Key>/g), ([, key]) => unescapeXml(key as string));
}

function unescapeXml(text: string): string {
  const entities: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
  return text.replace(/&(\w+);/g, (whole, name: string) => entities[name] ?? whole);
}
