import type { Backend } from '../backends/ports.js';
import type { Config } from './config.js';
import { packageFile } from './package-files.js';

type OpenInProcess = (dir: string) => Promise<Backend>;

let openInProcess: OpenInProcess;

/** That backend holds a whole executor, and so lies above this layer. */
export function provideInProcess(open: OpenInProcess): void {
  openInProcess = open;
}

/** Each backend is loaded only when it is chosen: the AWS SDK alone takes longer to load than a small map to run. */
export async function openBackend({ stack, region, credentials, dir, inProcess }: Config): Promise<Backend> {
  if (inProcess) return openInProcess(dir);
  if (stack === undefined) {
    const { openLocalBackend } = await import('../backends/local/backend.js');
    return openLocalBackend(dir, packageFile('dist/functions/local-executor.cjs'));
  }
  const { openAwsBackend } = await import('../backends/aws/backend.js');
  return openAwsBackend(stack, { region, credentials });
}
