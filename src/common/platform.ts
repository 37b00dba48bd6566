// What differs between Linux, macOS and Windows. Each function takes the platform, so that it is tested for all three.

import { homedir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

/**
 * How to start a worker process. Elsewhere it gets a process group of its own, which Ctrl-C does not reach and which can
 * be killed whole. Windows ends a process's children with it, but only those that are not detached.
 */
export function workerSpawnOptions(platform = process.platform): { detached: boolean; windowsHide: true } {
  return { detached: hasShell(platform), windowsHide: true };
}

/** Whether there is `/bin/sh`, with process groups and `ulimit`. */
export function hasShell(platform = process.platform): boolean {
  return platform !== 'win32';
}

/** On Windows npm is a batch file, which only the command interpreter can start. */
export function npmCommand(args: readonly string[], platform = process.platform): [file: string, args: string[]] {
  return userCommand('npm', args, platform);
}

/** There the commands that npm installs are batch files too. Node is started directly, so that its arguments stay exact. */
export function userCommand(
  file: string,
  args: readonly string[],
  platform = process.platform,
): [file: string, args: string[]] {
  const isBatchFile = platform === 'win32' && !/^node$|\.exe$/i.test(file);
  return isBatchFile ? ['cmd.exe', ['/d', '/c', file, ...args]] : [file, [...args]];
}

/** Python's command, and the folder in which a virtual environment has its programs. */
export function pythonLayout(platform = process.platform): { python: string; programs: string } {
  return platform === 'win32' ? { python: 'python', programs: 'Scripts' } : { python: 'python3', programs: 'bin' };
}

/** Names the runtime if it only passes for Node. */
export function otherRuntime(): 'Bun' | 'Deno' | undefined {
  return process.versions.bun ? 'Bun' : process.versions.deno ? 'Deno' : undefined;
}

/** A folder for what fanray installs for itself. */
export function cacheFolder(name: string): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'fanray', name);
}

/** Windows has no executable bit, so there a program for Linux is known by its first bytes. */
export function isExecutable(mode: number, content: Buffer, platform = process.platform): boolean {
  if (platform !== 'win32') return (mode & 0o100) !== 0;
  return content.toString('latin1', 0, 2) === '#!' || content.toString('latin1', 0, 4) === '\x7fELF';
}

/** The URL of a folder on the driver, whose platform may not be that of this process. */
export function driverFolderUrl(path: string): URL {
  const windows = /^([A-Za-z]:[\\/]|\\\\)/.test(path);
  const url = pathToFileURL(path, { windows });
  if (!url.pathname.endsWith('/')) url.pathname += '/';
  return url;
}

/** Turns the path of a URL into that of a file. On Windows the drive letter then has no slash before it. */
export function fromUrlPath(path: string, platform = process.platform): string {
  return platform === 'win32' ? path.slice(1) : path;
}
