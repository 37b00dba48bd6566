// Starts LocalStack or MiniStack.

import { spawnSync } from 'node:child_process';
import { mkdir, mkdtemp, open, readFile, realpath, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { FanrayError } from '../common/errors.js';
import { packageFile } from '../runtime/package-files.js';
import { DUMMY_AWS, environmentWith, freePort, HOST } from './loopback.js';
import { runStep, startServer } from './processes.js';
import { pythonTool } from './python-tools.js';

const START_MS = 120_000;

/** Something that answers for all of AWS at one address. */
export interface Emulator {
  name: string;
  endpoint: string;
  stop(): Promise<void>;
}

/** LocalStack where a Docker engine runs, and otherwise MiniStack. `FANRAY_EMULATOR` overrides the choice. */
export async function startEmulator(): Promise<Emulator> {
  const hasDocker = (): boolean => spawnSync('docker', ['info'], { stdio: 'ignore', timeout: 20_000 }).status === 0;
  const name = process.env.FANRAY_EMULATOR || (hasDocker() ? 'localstack' : 'ministack');
  if (name !== 'localstack' && name !== 'ministack')
    throw new FanrayError('FANRAY_EMULATOR must be localstack or ministack.');
  const port = await freePort();
  const endpoint = `http://${HOST}:${port}`;
  const { stop, log } = await (name === 'localstack' ? startLocalStack(port) : startMiniStack(port));
  for (const deadline = Date.now() + START_MS; !(await answers(endpoint)); await sleep(200)) {
    if (Date.now() < deadline) continue;
    const said = await log();
    await stop();
    throw new FanrayError(`${name} did not answer at ${endpoint} in ${START_MS / 1000} s.\n${said}`);
  }
  return { name, endpoint, stop };
}

export function answers(endpoint: string): Promise<boolean> {
  return fetch(new URL('/_localstack/health', endpoint), { signal: AbortSignal.timeout(3000) }).then(
    (reply) => reply.text().then(() => true),
    () => false,
  );
}

interface Started {
  stop(): Promise<void>;
  log(): Promise<string>;
}

async function startLocalStack(port: number): Promise<Started> {
  const shared = join(await realpath(tmpdir()), 'fanray-tests');
  await mkdir(shared, { recursive: true });
  const env = { ...process.env, FANRAY_LOCALSTACK_PORT: String(port), FANRAY_TESTS_DIR: shared };
  const args = ['compose', '--file', packageFile('localstack/compose.yml'), '--project-name', `fanray-${port}`];
  await runStep('docker', [...args, 'up', '--detach'], { env });
  return {
    stop: () => runStep('docker', [...args, 'down', '--volumes'], { env }),
    log: async () => spawnSync('docker', [...args, 'logs'], { env, encoding: 'utf8' }).stdout,
  };
}

async function startMiniStack(port: number): Promise<Started> {
  const command = await pythonTool('ministack');
  const dir = await mkdtemp(join(tmpdir(), 'fanray-ministack-'));
  const logFile = await open(join(dir, 'log'), 'w');
  const env = environmentWith({
    ...DUMMY_AWS,
    BIND_HOST: HOST,
    GATEWAY_PORT: String(port),
    IOT_MTLS_ENABLED: '0',
    SFTP_ENABLED: '0',
    LAMBDA_EXECUTOR: 'local',
    TMPDIR: dir,
    // Its functions run on the first `node` that it finds.
    PATH: [dirname(process.execPath), process.env.PATH].join(delimiter),
  });
  const server = startServer(command, [], { cwd: dir, env, stdio: ['ignore', logFile.fd, logFile.fd] });
  await logFile.close();
  return {
    log: () => readFile(join(dir, 'log'), 'utf8'),
    async stop() {
      await server.stop();
      await rm(dir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
}
