// Runs a stack's executors on serverless-offline.

import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { copyFile, mkdir, rename, symlink, writeFile } from 'node:fs/promises';
import { Agent, type IncomingMessage, request } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { FanrayError } from '../common/errors.js';
import { hasShell } from '../common/platform.js';
import { bundleExecutor } from '../deploy/executor-bundle.js';
import { packageFile } from '../runtime/package-files.js';
import type { RunFunction } from './lambda-api.js';
import { environmentWith, freePort, HOST } from './loopback.js';
import { startServer } from './processes.js';
import { frameworkScript, requirePackages, type Service, type UserProject } from './user-project.js';

const READY = /listening on/;
const NOISE = /^(\(λ|POST |Function names exposed|\s+\* |$)/;

export interface FunctionSettings {
  project: UserProject;
  /** It has only the executor, and only fanray's plugin. */
  service: Service & { plugins: string[] };
  /** An empty folder, in which the framework can find that plugin. */
  dir: string;
  /** The endpoints and credentials that executors get. */
  env: Record<string, string>;
}

export interface Functions {
  run: RunFunction;
  stop(): Promise<void>;
}

export async function startServerlessOffline({ project, service, dir, env }: FunctionSettings): Promise<Functions> {
  const plugin = requirePackages(project, ['serverless-offline'])['serverless-offline'];
  await symlink(plugin, join(dir, 'node_modules/serverless-offline'), 'junction');
  const { executor } = service.functions;
  const own = await workerVariables(project, dir);
  const NODE_OPTIONS = [own.NODE_OPTIONS, executor.environment?.NODE_OPTIONS].filter(Boolean).join(' ');
  const environment = { ...own, ...executor.environment, NODE_OPTIONS };
  const plugins = [...service.plugins, 'serverless-offline'];
  const config = { ...service, plugins, functions: { executor: { ...executor, environment } } };
  await writeFile(join(dir, 'serverless.json'), JSON.stringify(config));
  for (const [name, content] of Object.entries(await bundleExecutor())) await writeFile(join(dir, name), content);
  await cacheRunner(dir);

  const port = await freePort();
  const args = [frameworkScript(project), 'offline', 'start', '--host', HOST, '--lambdaPort', `${port}`, '--noSponsor'];
  const server = startServer(process.execPath, args, { cwd: dir, env: environmentWith(env) });
  const agent = new Agent({ keepAlive: true, timeout: 4000 });
  const stop = (): Promise<void> => server.stop().finally(() => agent.destroy());
  try {
    await untilReady(server.child);
  } catch (error) {
    await stop();
    throw error;
  }
  const run: RunFunction = async (name, payload) => {
    const url = `http://${HOST}:${port}/2015-03-31/functions/${name}/invocations`;
    const [reply] = (await once(request(url, { method: 'POST', agent }).end(payload), 'response')) as [IncomingMessage];
    return { payload: await buffer(reply), isError: 'x-amz-function-error' in reply.headers };
  };
  return { run, stop };
}

/** All the workers share this machine, so their runners can start from one code cache, as the local backend's do. */
async function cacheRunner(dir: string): Promise<void> {
  const paths = ['cached-runner.cjs', 'compiled'].map((name) => JSON.stringify(join(dir, name)));
  await rename(join(dir, 'runner.cjs'), join(dir, 'cached-runner.cjs'));
  await copyFile(packageFile('dist/code-cache.cjs'), join(dir, 'code-cache.cjs'));
  await writeFile(join(dir, 'runner.cjs'), `require('./code-cache.cjs').requireCached(${paths.join(', ')});\n`);
}

/** Workers get a temporary folder of their own, only the system's programs, and none of the user's files. */
async function workerVariables(project: UserProject, dir: string): Promise<Record<string, string | undefined>> {
  const [temp, preload] = [join(dir, 'tmp'), join(dir, 'hide-files.cjs')];
  await mkdir(temp);
  await copyFile(packageFile('dist/functions/hide-files.cjs'), preload);
  await symlink(join(dir, 'nothing'), join(dir, 'not-on-lambda'), 'junction');
  return {
    ...(hasShell()
      ? { TMPDIR: temp, PATH: '/usr/local/bin:/usr/bin:/bin' }
      : { TEMP: temp, SystemRoot: process.env.SystemRoot }),
    NODE_OPTIONS: `--require ${JSON.stringify(preload)}`,
    FANRAY_HIDDEN_PROJECT: project.dir,
  };
}

/** From then on, what workers print is passed through, without the framework's line for each request. */
function untilReady(child: ChildProcess): Promise<void> {
  let said: string[] | undefined = [];
  return new Promise((resolve, reject) => {
    for (const [input, output] of [
      [child.stdout, process.stdout],
      [child.stderr, process.stderr],
    ] as [Readable, NodeJS.WriteStream][]) {
      createInterface({ input }).on('line', (line) => {
        if (said === undefined) return void (NOISE.test(line) || output.write(`${line}\n`));
        said.push(line);
        if (!READY.test(line)) return;
        said = undefined;
        resolve();
      });
    }
    child.on('close', () => reject(new FanrayError(`serverless-offline did not start:\n${said?.join('\n')}`)));
  });
}
