// Finds the files that are driving the current call, which a worker must never import.

import { createRequire } from 'node:module';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { vitestState } from './vitest.js';

let entry: { file?: string } | undefined;

/** The files whose top level is driving this call: the entry point, the test file, and any module still loading. */
export function runningScripts(sites: readonly CallSite[]): Set<string> {
  const loading = sites.filter(({ isTopLevel }) => isTopLevel);
  return new Set(
    [entryPoint(), ...loading.map(({ file }) => file), vitestState()?.filepath].filter((file) => file !== undefined),
  );
}

export function entryPoint(): string | undefined {
  const path = process.argv[1] ?? '';
  try {
    // Resolving adds the extension and follows links, as Node did.
    entry ??= { file: createRequire(path).resolve(path) };
  } catch {
    entry = {};
  }
  return entry.file;
}

/** A call that is running, or is waiting in an `await` for the one that is. Its position counts from zero. */
export interface CallSite {
  file: string;
  line: number;
  column: number;
  isTopLevel: boolean;
}

export function callStack(): CallSite[] {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.prepareStackTrace = (_, sites) => sites;
    Error.stackTraceLimit = 50;
    return (new Error().stack as unknown as NodeJS.CallSite[]).flatMap((site) => {
      const file = fileOf(site.getFileName() ?? '');
      if (file === undefined) return [];
      return {
        file,
        line: (site.getLineNumber() ?? 1) - 1,
        column: (site.getColumnNumber() ?? 1) - 1,
        isTopLevel:
          site.getEnclosingLineNumber() === 1 &&
          site.getEnclosingColumnNumber() === 1 &&
          site.getFunctionName() === null,
      };
    });
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}

const files = new Map<string, string | undefined>();

function fileOf(name: string): string | undefined {
  if (!files.has(name))
    files.set(name, name.startsWith('file:') ? fileURLToPath(name) : isAbsolute(name) ? name : undefined);
  return files.get(name);
}
