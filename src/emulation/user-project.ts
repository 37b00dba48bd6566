// Finds the emulators that a project has installed, and reads its `serverless.yml`.

import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import type { CreateTableInput } from '@aws-sdk/client-dynamodb';
import { FanrayError } from '../common/errors.js';
import { installLine } from '../deploy/tools.js';
import { unusedFlagWarnings } from '../deploy/unused-flags.js';
import { findPackage } from '../shipping/bundle/packages.js';
import { DUMMY_AWS, environmentWith, HOST } from './loopback.js';

/** A project, and what it would pass to `serverless deploy`. */
export interface UserProject {
  dir: string;
  config?: string;
  stage?: string;
  /** Each is `name=value`. */
  params?: readonly string[];
}

/** As much of a configuration as the emulated stacks read. Its variables are resolved. */
export interface Service {
  service: string;
  provider: { stage?: string };
  custom?: { fanray?: Record<string, unknown> };
  functions: { executor: { name?: string; environment?: Record<string, unknown> } };
  resources: { Resources: { Table: { Properties: CreateTableInput & { TimeToLiveSpecification?: unknown } } } };
}

/** Gives the folder of each package, or fails with the line that installs those that are missing. */
export function requirePackages<Name extends string>(
  { dir }: UserProject,
  names: readonly Name[],
): Record<Name, string> {
  const found = names.map((name) => [name, findPackage(name, dir)?.dir] as const);
  const missing = found.flatMap(([name, folder]) => (folder === undefined ? name : []));
  if (missing.length > 0)
    throw new FanrayError(
      `This needs packages that the project does not have. Install them with:\n  ${installLine(missing)}`,
    );
  return Object.fromEntries(found) as Record<Name, string>;
}

/** The script of the project's own copy of the framework. */
export function frameworkScript(project: UserProject): string {
  const { serverless } = requirePackages(project, ['serverless']);
  const { bin } = JSON.parse(readFileSync(join(serverless, 'package.json'), 'utf8'));
  return join(serverless, typeof bin === 'string' ? bin : bin.serverless);
}

export function frameworkFlags({ config, stage, params = [] }: UserProject): string[] {
  const named = Object.entries({ config, stage }).flatMap(([name, text]) => (text ? `--${name}=${text}` : []));
  return [...named, ...params.map((param) => `--param=${param}`)];
}

const fileOf = ({ config }: UserProject): string => config ?? 'serverless.yml';

/** The offline stack runs the plugin on a resolved configuration, where it cannot give these warnings itself. */
export function warnOfUnusedFlags(project: UserProject): void {
  const path = resolve(project.dir, fileOf(project));
  // The framework also finds a file with another extension.
  if (!existsSync(path)) return;
  const text = readFileSync(path, 'utf8');
  for (const warning of unusedFlagWarnings(project.params ?? [], text)) console.error(`fanray: ${warning}`);
}

/** The framework resolves the file's variables. One that would ask AWS reaches only a closed port, and fails. */
export async function readService(project: UserProject): Promise<Service> {
  const { dir } = project;
  const args = [frameworkScript(project), 'print', '--format=json', ...frameworkFlags(project)];
  const env = environmentWith({ ...DUMMY_AWS, AWS_ENDPOINT_URL: `http://${HOST}:1` });
  const file = fileOf(project);
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: dir, env, maxBuffer: 2 ** 26 }).catch(
    (error: { stdout: string; stderr: string }) => {
      const hint = existsSync(join(dir, file)) ? '' : ' Run `npx fanray init` to write one.';
      throw new FanrayError(`The framework could not read ${file}.${hint}\n${`${error.stdout}${error.stderr}`.trim()}`);
    },
  );
  // Plugins may print before the framework does.
  const service: Service = JSON.parse(stdout.slice(stdout.search(/^\{$/m)));
  if (service.custom?.fanray === undefined || service.functions?.executor === undefined) {
    throw new FanrayError(
      `${file} does not deploy a fanray stack. Name the file that does with --config, or write one with ` +
        '`npx fanray init --config fanray.yml`.',
    );
  }
  return { ...service, provider: { ...service.provider, stage: project.stage ?? service.provider.stage ?? 'dev' } };
}

/** What a script puts in `FANRAY_STACK`. */
export function stackName({ service, provider, functions }: Service): string {
  return functions.executor.name?.replace(/-executor$/, '') ?? `${service}-${provider.stage}`;
}
