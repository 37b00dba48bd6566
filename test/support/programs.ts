import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../../scripts/project.js';

export interface Ended {
  status: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

export interface Options {
  cwd?: string;
  env?: Record<string, string | undefined>;
}

/** Starts a program with the test's environment, and so on the test's backend. */
export function start(
  command: string,
  args: string[],
  { cwd = PROJECT, env }: Options = {},
): { child: ChildProcess; ended: Promise<Ended> } {
  const own = Object.entries(process.env).filter(
    ([name]) => !/^(VITEST|NODE_OPTIONS|NODE_PATH|npm_(package|lifecycle)|INIT_CWD)/.test(name),
  );
  const child = spawn(command, args, {
    cwd,
    env: { ...Object.fromEntries(own), ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const)
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  return { child, ended: once(child, 'close').then(([status, signal]) => ({ status, signal, ...output })) };
}

/** Runs a program that must succeed, and resolves to what it printed. */
export async function output(command: string, args: string[], options?: Options): Promise<string> {
  const { status, signal, stdout, stderr } = await start(command, args, options).ended;
  if (status !== 0)
    throw new Error(`${command} ${args.join(' ')} ended with ${status ?? signal}:\n${stdout}\n${stderr}`);
  return stdout;
}

/** Node's arguments for one of `test/scripts`, which takes its settings as JSON. */
export function script(name: string, settings: object = {}): string[] {
  return [join(PROJECT, 'test/scripts', `${name}.mjs`), JSON.stringify(settings)];
}

export async function scriptResult<T>(name: string, settings?: object, options?: Options): Promise<T> {
  return JSON.parse(await output(process.execPath, script(name, settings), options));
}

/** A process that has died counts as gone, even if nothing has reaped it yet. */
export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return !existsSync('/proc/self') || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}
