// What fanray needs of the process that it runs in.

import type { ChildProcess } from 'node:child_process';
import { hash } from 'node:crypto';
import { createRequire } from 'node:module';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { FanrayError } from './errors.js';
import { otherRuntime } from './platform.js';

/** Whether a process of this id exists on this machine, whoever owns it. */
export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** Names a process in stored data. */
export interface ProcessId {
  /** A hash of the machine's name. */
  host: string;
  pid: number;
}

export function thisProcess(): ProcessId {
  return { host: hash('sha256', hostname(), 'hex').slice(0, 12), pid: process.pid };
}

/** Whether a process is known to have ended. That of another machine never is. */
export function hasEnded({ host, pid }: ProcessId): boolean {
  return host === thisProcess().host && !isAlive(pid);
}

/** Kills a child that leads a process group, with all that it has started. */
export function killGroup(child: ChildProcess): void {
  if (child.pid === undefined) return;
  try {
    process.kill(-child.pid, 'SIGKILL');
  } catch {
    // The group is empty already, or the system has no groups.
    child.kill('SIGKILL');
  }
}

/** Refuses Bun and Deno. `need` says what fanray is about to do, and follows the word "it" in the message. */
export function checkHost(need: string): void {
  const host = otherRuntime();
  if (host === undefined) return;
  throw new FanrayError(
    `fanray does not run on ${host}, as it ${need}. Run the script with Node.js 20.19 or later: ` +
      '`node script.mjs`, or `npx tsx script.ts` for TypeScript.',
  );
}

/** `code-cache.ts` gives this to a bundle that it loads. */
declare const loaderImport: ((url: string) => Promise<unknown>) | undefined;

export function importFile<Exports>(path: string): Promise<Exports> {
  const url = pathToFileURL(path).href;
  return typeof loaderImport === 'function' ? (loaderImport(url) as Promise<Exports>) : import(url);
}

/** Node's arguments that start a script of `dist/functions/` from the code cache. */
export function launching(script: string): string[] {
  return [join(dirname(script), 'launch.cjs'), script];
}

/**
 * Loads a dependency when it is first needed, as Node itself would, whatever loader or test runner has loaded fanray.
 * A global `document`, as jsdom sets, is hidden meanwhile, since lmdb takes it for a sign of a browser.
 */
export function loadPackage<Exports>(name: string): Exports {
  const document = Object.getOwnPropertyDescriptor(globalThis, 'document');
  const isHidden = document !== undefined && Reflect.deleteProperty(globalThis, 'document');
  try {
    return createRequire(import.meta.url)(name);
  } finally {
    if (isHidden) Object.defineProperty(globalThis, 'document', document);
  }
}
