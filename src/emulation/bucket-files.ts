// Keeps a bucket of fauxqs in files, as fauxqs itself holds everything in memory.

import { FileBlobs } from '../backends/local/file-blobs.js';
import { SCRATCH_PREFIX, sha256 } from '../protocol/addresses.js';

type S3Server = ReturnType<typeof import('fauxqs').buildApp>;

const FOLDER = 'objects/';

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
    const keys = changedKeys(bucket, url, body).filter((key) => !key.startsWith(SCRATCH_PREFIX));
    // One at a time, so that an older content never replaces a newer one.
    writing = writing.catch(() => {}).then(() => Promise.all(keys.map(write)));
    await writing;
  });

  return async () => {
    for (const name of await files.list(FOLDER)) {
      const file = (await files.get(name)) as Buffer;
      const end = file.indexOf('\n');
      const headers = { 'content-type': 'application/octet-stream' };
      const url = urlOf(JSON.parse(file.toString('utf8', 0, end)));
      await server.inject({ method: 'PUT', url, headers, payload: file.subarray(end + 1) });
    }
    isLoaded = true;
  };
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
