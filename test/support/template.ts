import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../../scripts/project.js';
import { frameworkScript } from '../../src/emulation/user-project.js';
import { installedProject } from './installed.js';
import { output } from './programs.js';

/** Turns on all that companies ask of a stack. The ids are made up. */
export const COMPANY_PARAMS = {
  diskMb: 2048,
  subnets: 'subnet-0a1b2c3d,subnet-1a1b2c3d',
  securityGroups: 'sg-0a1b2c3d',
  layers: 'arn:aws:lambda:us-east-1:123456789012:layer:ffmpeg:3',
  kmsKey: 'arn:aws:kms:us-east-1:123456789012:key/1234abcd-12ab-34cd-56ef-1234567890ab',
  secrets: 'API_KEY=ssm:/prod/api-key,DB_URL=secretsmanager:prod/db',
};

/** Runs `serverless package` in a new project, and resolves to the path of the CloudFormation template. */
export async function packageTemplate(params: Record<string, string | number> = {}): Promise<string> {
  const cwd = installedProject({ 'serverless.yml': readFileSync(join(PROJECT, 'serverless.yml')) });
  const flags = Object.entries(params).map(([name, value]) => `--param=${name}=${value}`);
  // Packaging asks AWS nothing. If it ever did, it would reach only this closed port.
  await output(process.execPath, [frameworkScript({ dir: PROJECT }), 'package', ...flags], {
    cwd,
    env: { AWS_ENDPOINT_URL: 'http://127.0.0.1:1' },
  });
  return join(cwd, '.serverless/cloudformation-template-update-stack.json');
}
