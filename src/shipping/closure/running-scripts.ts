import { createRequire } from 'node:module';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { vitestState } from './vitest.js';

let entry: string[] | undefined;

/** The files whose top level is driving this call: the entry point, the test file, and any module still loading. */
export function runningScripts(): Set<string> {
  entry ??= entryPoint();
  const files = new Set([...entry, ...loadingModules()]);
  const testFile = vitestState()?.filepath;
  return testFile === undefined ? files : files.add(testFile);
}

function entryPoint(): string[] {
  const path = process.argv[1] ?? '';
  try {
    // Resolving adds the extension and follows links, as Node did.
    return [createRequire(path).resolve(path)];
  } catch {
    return [];
  }
}

function loadingModules(): string[] {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.prepareStackTrace = (_, sites) => sites;
    Error.stackTraceLimit = 50;
    return (new Error().stack as unknown as NodeJS.CallSite[]).flatMap((site) => {
      const isTopLevel = site.getEnclosingLineNumber() === 1 && site.getEnclosingColumnNumber() === 1;
      const name = isTopLevel && site.getFunctionName() === null ? (site.getFileName() ?? '') : '';
      return name.startsWith('file:') ? [fileURLToPath(name)] : isAbsolute(name) ? [name] : [];
    });
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
