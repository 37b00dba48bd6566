// Ends what this process has started, even if it is killed. A child in a busy loop cannot notice that by itself. So one
// shell reads from a pipe what there is to clean up, and does that when the pipe closes.

import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { hasShell } from './platform.js';

/** How long a process that has something to close gets for that. */
export const CLOSE_MS = 3000;

/** A process group to kill, at once unless it `mayClose` by itself, or a folder to remove afterwards. */
export type Leftover = { group: number; mayClose?: boolean } | { folder: string };

const leftovers = new Set<Leftover>();
let shell: Socket | undefined;

/** Returns a function that withdraws the request. Windows has no such shell, and itself ends a process's children. */
export function cleanUpAfterExit(leftover: Leftover): () => void {
  leftovers.add(leftover);
  tellShell();
  return () => {
    if (leftovers.delete(leftover)) tellShell();
  };
}

function tellShell(): void {
  if (!hasShell()) return;
  shell ??= startShell();
  shell?.write(`script=${quoted(cleaningScript([...leftovers]))}\n`);
}

function startShell(): Socket | undefined {
  const env = { PATH: process.env.PATH };
  const child = spawn('/bin/sh', [], { stdio: ['pipe', 'ignore', 'ignore'], detached: true, cwd: '/', env });
  const input = (child.stdin ?? undefined) as Socket | undefined;
  const forget = (): void => {
    if (shell === input) shell = undefined;
  };
  child.on('error', forget).on('exit', forget).unref();
  input?.on('error', forget).unref();
  input?.write(`trap 'eval "$script"' EXIT\n`);
  return input;
}

function cleaningScript(all: readonly Leftover[]): string {
  const [atOnce, later, folders]: [string[], string[], string[]] = [[], [], []];
  for (const one of all) {
    if ('folder' in one) folders.push(`rm -rf -- ${quoted(one.folder)}`);
    else (one.mayClose ? later : atOnce).push(`kill -s KILL -- -${one.group}`);
  }
  return [...atOnce, ...(later.length > 0 ? [`sleep ${CLOSE_MS / 1000}`] : []), ...later, ...folders].join('\n');
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}
