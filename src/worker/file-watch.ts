// Notices when a function on a stack uses files as though it ran on the script's machine.

import { type Dirent, readdirSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative, resolve } from 'node:path';
import { quote } from '../common/errors.js';
import { readMember } from '../common/read-member.js';
import type { Warning } from '../common/warnings.js';

/** Packages keep caches in the first two, and the others are the runners' temporary folders. */
const NOT_WATCHED = /^(node_modules|\.cache|\.tmp-\w+)$/;

export class FileWatch {
  readonly #folder: string;
  /** The program's folders, with when each had last changed. */
  readonly #folders = new Map<string, number | undefined>();
  #checks = 0;
  #missing: string | undefined;
  #hasFoundWrite = false;

  /** `folder` holds the unpacked program, and the stand-in for the script's working folder. */
  constructor(folder: string) {
    this.#folder = folder;
  }

  noteThrown(thrown: unknown): void {
    const path = readMember(thrown, 'code') === 'ENOENT' ? readMember(thrown, 'path') : undefined;
    if (typeof path === 'string' && !resolve(path).startsWith(tmpdir())) this.#missing ??= path;
  }

  /** A new file shows in its folder's time. Every file is looked at only after ever fewer assignments. */
  check(warn: (warning: Warning) => void): void {
    if (this.#missing !== undefined) warn(notSent(this.#shown(this.#missing)));
    this.#missing = undefined;
    if (this.#hasFoundWrite) return;
    const isDue = Number.isInteger(Math.log2(++this.#checks));
    if (!isDue && [...this.#folders].every(([path, changedAt]) => timeOf(path) === changedAt)) return;
    this.#folders.clear();
    const written = this.#findWritten(this.#folder);
    this.#hasFoundWrite = written !== undefined;
    if (written !== undefined) warn(notReturned(this.#shown(written)));
  }

  #findWritten(folder: string): string | undefined {
    this.#folders.set(folder, timeOf(folder));
    for (const entry of entriesOf(folder)) {
      const path = join(folder, entry.name);
      if (entry.isFile() && (timeOf(path) ?? 0) > performance.timeOrigin) return path;
      const isWatched = entry.isDirectory() && !NOT_WATCHED.test(entry.name);
      const written = isWatched ? this.#findWritten(path) : undefined;
      if (written !== undefined) return written;
    }
    return undefined;
  }

  #shown(path: string): string {
    return quote(path.startsWith(this.#folder) ? relative('.', path) : path);
  }
}

function timeOf(path: string): number | undefined {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs;
}

function entriesOf(folder: string): Dirent[] {
  try {
    return readdirSync(folder, { withFileTypes: true });
  } catch {
    // The function has removed or locked it.
    return [];
  }
}

function notSent(path: string): Warning {
  return {
    code: 'FANRAY_FILE_NOT_SENT',
    place: 'on a stack',
    message:
      `A function on a stack did not find ${path}. A worker has only the files and folders that the option \`include\` ` +
      'names, and finds them by relative paths. It has no folder for output either: return the data, or write it to S3.',
  };
}

function notReturned(path: string): Warning {
  return {
    code: 'FANRAY_FILE_NOT_RETURNED',
    place: 'on a stack',
    message:
      `A function on a stack wrote ${path}, which stays on its worker and is lost with it. Return the data, or write ` +
      'it to S3. Put files that only the worker needs under os.tmpdir().',
  };
}
