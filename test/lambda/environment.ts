// One execution environment of Lambda: a sandbox, and the Runtime API from which its runtime client takes events.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { PROJECT } from '../../scripts/project.js';
import { cleanUpAfterExit } from '../../src/common/watchdog.js';
import type { RunFunction } from '../../src/emulation/lambda-api.js';
import { HOST } from '../../src/emulation/loopback.js';

const MEMORY_POLL_MS = 25;

export interface LambdaFunction {
  name: string;
  memoryMb: number;
  timeoutMs: number;
  diskMb: number;
  env: Record<string, string>;
  /** The folders of the function's code, of the runtime client and of Node, and the one that tests share. */
  folders: [task: string, runtime: string, lang: string, shared: string];
  /** The file descriptor that stands for CloudWatch. */
  log: number;
}

type Result = Awaited<ReturnType<RunFunction>>;

export class Environment {
  isAlive = true;
  readonly #function: LambdaFunction;
  readonly #server = createServer((request, response) => void this.#serve(request, response).catch(() => {}));
  #child: ChildProcess | undefined;
  #ready: Promise<void>;
  /** The runtime client's open request for the next event. */
  #next: ServerResponse | undefined;
  #onNext = (): void => {};
  #result: Result | undefined;

  constructor(settings: LambdaFunction) {
    this.#function = settings;
    this.#server.keepAliveTimeout = this.#server.requestTimeout = 0;
    this.#ready = this.#start();
  }

  /** Resolves once the runtime client asks for the next event. From then on, nothing in the sandbox runs. */
  async invoke(payload: Buffer): Promise<Result> {
    const { name, timeoutMs } = this.#function;
    const timeout = setTimeout(() => this.stop(), timeoutMs);
    const memoryWatch = setInterval(() => this.#enforceMemory(), MEMORY_POLL_MS);
    await this.#ready;
    this.#result = undefined;
    this.#ready = this.#untilNext();
    this.#signalAll('SIGCONT');
    const headers = {
      'Content-Type': 'application/json',
      'Lambda-Runtime-Aws-Request-Id': randomUUID(),
      'Lambda-Runtime-Deadline-Ms': Date.now() + timeoutMs,
      'Lambda-Runtime-Invoked-Function-Arn': `arn:aws:lambda:us-east-1:000000000000:function:${name}`,
    };
    this.#next?.writeHead(200, headers).end(payload);
    this.#next = undefined;
    await this.#ready;
    clearTimeout(timeout);
    clearInterval(memoryWatch);
    this.#signalAll('SIGSTOP');
    return this.#result ?? { payload: Buffer.from('{ "errorType": "Runtime.ExitError" }'), isError: true };
  }

  stop(): void {
    this.isAlive = false;
    this.#child?.kill('SIGKILL');
    this.#server.close().closeAllConnections();
    this.#onNext();
  }

  async #start(): Promise<void> {
    const { name, memoryMb, diskMb, env, folders, log } = this.#function;
    await once(this.#server.listen(0, HOST), 'listening');
    const variables = Object.entries({
      AWS_LAMBDA_RUNTIME_API: `${HOST}:${(this.#server.address() as AddressInfo).port}`,
      AWS_LAMBDA_FUNCTION_NAME: name,
      AWS_LAMBDA_FUNCTION_MEMORY_SIZE: memoryMb,
      AWS_LAMBDA_FUNCTION_VERSION: '$LATEST',
      AWS_LAMBDA_LOG_GROUP_NAME: `/aws/lambda/${name}`,
      AWS_LAMBDA_LOG_STREAM_NAME: randomUUID(),
      AWS_EXECUTION_ENV: 'AWS_Lambda_nodejs24.x',
      LAMBDA_TASK_ROOT: '/var/task',
      LAMBDA_RUNTIME_DIR: '/var/runtime',
      PATH: '/var/lang/bin:/usr/local/bin:/usr/bin:/bin',
      LANG: 'en_US.UTF-8',
      TZ: ':UTC',
      ...env,
    }).map((entry) => entry.join('='));
    const enter = ['sh', join(import.meta.dirname, 'enter.sh'), ...folders, PROJECT, String(diskMb), ...variables];
    const child = spawn('unshare', ['-m', '-p', '-f', '--kill-child', ...enter], {
      stdio: ['ignore', log, log],
      detached: true,
    });
    const unwatch = cleanUpAfterExit({ group: child.pid as number });
    this.#child = child.on('exit', () => {
      unwatch();
      this.stop();
    });
    await this.#untilNext();
  }

  #untilNext(): Promise<void> {
    return this.isAlive ? new Promise((resolve) => (this.#onNext = resolve)) : Promise.resolve();
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const payload = await buffer(request);
    if (request.url?.endsWith('/next')) {
      this.#next = response;
      this.#onNext();
      return;
    }
    this.#result = { payload, isError: !request.url?.endsWith('/response') };
    response.writeHead(202).end();
  }

  /** As the kernel does, it kills the largest process. They all map one Node, which is counted once. */
  #enforceMemory(): void {
    const sizes = this.#processes().map((pid) => {
      const status = readProc(`${pid}/status`);
      const kb = (field: string): number => Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)?.[1] ?? 0);
      return { pid, ownKb: kb('RssAnon'), mappedKb: kb('RssFile') };
    });
    const usedKb = sizes.reduce((sum, { ownKb }) => sum + ownKb, Math.max(0, ...sizes.map(({ mappedKb }) => mappedKb)));
    const [largest] = sizes.sort((a, b) => b.ownKb - a.ownKb);
    if (largest !== undefined && usedKb > 1024 * this.#function.memoryMb) signal(largest.pid, 'SIGKILL');
  }

  #signalAll(name: NodeJS.Signals): void {
    for (const pid of this.#processes()) signal(pid, name);
  }

  /** The runtime client and all that it has started, without `unshare` and its shell. */
  #processes(): number[] {
    const below = (pid: number): number[] => childrenOf(pid).flatMap((child) => [child, ...below(child)]);
    return this.isAlive && this.#child?.pid !== undefined ? childrenOf(this.#child.pid).flatMap(below) : [];
  }
}

function childrenOf(pid: number): number[] {
  try {
    const lists = readdirSync(`/proc/${pid}/task`).map((thread) => readProc(`${pid}/task/${thread}/children`));
    return lists.join(' ').split(' ').filter(Boolean).map(Number);
  } catch {
    return [];
  }
}

function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended meanwhile.
  }
}
