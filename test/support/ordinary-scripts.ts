// Runs whole scripts, written as their authors would write them, against the packed package.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { expect } from 'vitest';
import { writeFiles } from './folders.js';
import { start } from './programs.js';

export interface ScriptCase {
  /** The text of `main.mjs`, which is given `map`, `print` and the like without importing them. */
  main?: string;
  files?: Record<string, string>;
  /** Node's arguments. Default: `main.mjs`. */
  args?: string[];
  env?: Record<string, string>;
  /** What its calls of `print` show, in order. */
  prints?: unknown[];
  /** The codes of its warnings. Default: none. */
  warns?: string[];
  /** What its standard error has, and must not have. */
  says?: RegExp;
  neverSays?: RegExp;
  fails?: boolean;
  only?: 'local' | 'stack';
}

export type ScriptCases = Record<string, ScriptCase>;

const PRELUDE =
  "import { actor, get, getActor, imap, init, map, perWorker, Pool, put, registerClass, remote, setup, shutdown, stream } from 'fanray'; " +
  "const print = (value) => console.log('=', JSON.stringify(value)); " +
  'const told = (work) => Promise.resolve().then(work).then((value) => ({ value }), (error) => error.message); ';

export async function checkScript(
  project: string,
  script: ScriptCase,
  backend: Record<string, string | undefined>,
): Promise<void> {
  const { main = '', files, args = ['main.mjs'], prints = [], warns = [], says, neverSays, fails = false } = script;
  const cwd = writeFiles(join(project, randomUUID()), { 'main.mjs': PRELUDE + main, ...files });
  const env = { ...backend, FANRAY_DIR: join(cwd, '.fanray'), CHECKPOINT: randomUUID(), ...script.env };
  const { status, stdout, stderr } = await start(process.execPath, args, { cwd, env }).ended;
  const printed = Array.from(stdout.matchAll(/^= (.*)/gm), ([, json]) => JSON.parse(json as string));
  const warned = Array.from(stderr.matchAll(/\[(FANRAY_\w+)\] FanrayWarning/g), ([, code]) => code);
  expect({ fails: status !== 0, printed, warned }, stderr).toEqual({ fails, printed: prints, warned: warns });
  if (says !== undefined) expect(stderr).toMatch(says);
  if (neverSays !== undefined) expect(stderr).not.toMatch(neverSays);
}
