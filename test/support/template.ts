import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT, SERVERLESS } from '../../localstack/processes.js';
import { installedProject } from './installed.js';
import { output } from './programs.js';

/** Runs `serverless package` in a new project, and resolves to the path of the CloudFormation template. */
export async function packageTemplate(params: Record<string, string | number> = {}): Promise<string> {
  const cwd = installedProject({ 'serverless.yml': readFileSync(join(PROJECT, 'serverless.yml')) });
  const flags = Object.entries(params).map(([name, value]) => `--param=${name}=${value}`);
  // Packaging asks AWS nothing. If it ever did, it would reach only this closed port.
  await output(process.execPath, [SERVERLESS, 'package', ...flags], {
    cwd,
    env: { AWS_ENDPOINT_URL: 'http://127.0.0.1:1' },
  });
  return join(cwd, '.serverless/cloudformation-template-update-stack.json');
}
