// Folders and S3 prefixes for tests of files. The stack's bucket stands for the user's, which this machine's workers can use too.
import { afterAll, beforeAll, inject } from 'vitest';
import { greet } from '../../src/backends/aws/hello.js';
import { forEachConcurrently } from '../../src/common/async.js';
import { freshDir, freshName, writeFiles } from './folders.js';
import { openStack, type Stored } from './stored.js';

type Save = (files: Record<string, string | Buffer>) => Promise<string>;

/** Each function saves files in a new place, and resolves to that, with a slash at its end. */
export function usePlaces(): [[string, Save], [string, Save]] {
  let stored: Stored;
  let bucket: string;
  beforeAll(async () => {
    const { FANRAY_STACK: stack = '', ...endpoints } = inject('stackEnv');
    Object.assign(process.env, endpoints);
    stored = await openStack(inject('adminEnv'));
    ({ bucket } = await greet(stack, {}));
  });
  afterAll(() => stored.close());
  const upload: Save = async (files) => {
    const prefix = `texts/${freshName()}/`;
    await forEachConcurrently(Object.entries(files), ([name, bytes]) =>
      stored.blobs.put(prefix + name, Buffer.from(bytes)),
    );
    return `s3://${bucket}/${prefix}`;
  };
  return [
    ['a folder', async (files) => `${writeFiles(freshDir(), files)}/`],
    ['an S3 prefix', upload],
  ];
}
