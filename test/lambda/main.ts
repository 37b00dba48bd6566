// npm run test:lambda -- [vitest's arguments]: runs the behavioural suite against the deployed bundle, under AWS's own
// runtime client, in a sandbox and at a new account's limit. The functions' output goes to .cache/lambda.log.
import { chmodSync, mkdirSync, openSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { unzipSync } from 'fflate';
import { PROJECT } from '../../scripts/project.js';
import { node24, runtimeClient } from '../../scripts/tools.js';
import { environmentWith } from '../../src/emulation/loopback.js';
import { startOfflineStack } from '../../src/emulation/offline-stack.js';
import { runStep } from '../../src/emulation/processes.js';
import type { FunctionSettings, Functions } from '../../src/emulation/serverless-offline.js';
import { frameworkScript } from '../../src/emulation/user-project.js';
import { runWithStack } from '../../src/emulation/with-stack.js';
import { Environment, type LambdaFunction } from './environment.js';

const ACCOUNT_LIMIT = 10;

interface Resource {
  Type: string;
  Properties: {
    FunctionName: string;
    Handler: string;
    MemorySize: number;
    Timeout: number;
    EphemeralStorage?: { Size: number };
    Environment: { Variables: Record<string, string> };
  };
}

/** Packages the stack as a deploy would, and takes the functions from its zip and its template. */
async function packagedFunctions({ project, service, dir, env }: FunctionSettings): Promise<LambdaFunction[]> {
  writeFileSync(join(dir, 'serverless.json'), JSON.stringify(service));
  await runStep(process.execPath, [frameworkScript(project), 'package'], { cwd: dir, env: environmentWith(env) });
  const packaged = (name: string): Buffer => readFileSync(join(dir, '.serverless', name));
  const [task, shared] = [join(dir, 'task'), join(realpathSync(tmpdir()), 'fanray-tests')];
  for (const folder of [task, shared]) mkdirSync(folder, { recursive: true });
  chmodSync(shared, 0o777);
  for (const [name, content] of Object.entries(unzipSync(packaged('fanray-executor.zip'))))
    writeFileSync(join(task, name), content);
  const folders: LambdaFunction['folders'] = [task, await runtimeClient(), dirname(dirname(await node24())), shared];
  const log = openSync(join(PROJECT, '.cache/lambda.log'), 'w');
  const { Resources } = JSON.parse(packaged('cloudformation-template-update-stack.json').toString());
  return Object.values<Resource>(Resources)
    .filter(({ Type }) => Type === 'AWS::Lambda::Function')
    .map(({ Properties: given }) => ({
      name: given.FunctionName,
      memoryMb: given.MemorySize,
      timeoutMs: 1000 * given.Timeout,
      diskMb: given.EphemeralStorage?.Size ?? 512,
      env: { ...env, ...given.Environment.Variables, _HANDLER: given.Handler },
      folders,
      log,
    }));
}

async function startFunctions(settings: FunctionSettings): Promise<Functions> {
  const functions = await packagedFunctions(settings);
  const idle = new Map(functions.map(({ name }) => [name, [] as Environment[]]));
  const all = new Set<Environment>();
  return {
    async run(name, payload) {
      const warm = idle.get(name) as Environment[];
      const environment = warm.pop() ?? new Environment(functions.find((one) => one.name === name) as LambdaFunction);
      all.add(environment);
      const result = await environment.invoke(payload);
      if (environment.isAlive) warm.push(environment);
      return result;
    },
    async stop() {
      for (const environment of all) environment.stop();
    },
  };
}

if (process.getuid?.() !== 0 || process.platform !== 'linux') {
  console.error('The sandbox needs Linux and root. Try: sudo env "PATH=$PATH" npm run test:lambda');
  process.exit(2);
}
// The tests and their workers are different users, and write to the same files.
process.umask(0);
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
const stack = await startOfflineStack({ dir: PROJECT }, { accountLimit: ACCOUNT_LIMIT, startFunctions });
stack.env.FANRAY_EMULATOR = 'lambda';
const vitest = [process.execPath, join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', '--project', 'stack'];
process.exitCode = await runWithStack(stack, [...vitest, ...process.argv.slice(2)]);
