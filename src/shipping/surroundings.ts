// Works out what a worker needs of the script's process: its variables, arguments, time zone and import conditions.

import { realpathSync, statSync } from 'node:fs';
import type { Machine } from '../backends/ports.js';
import { memoize } from '../common/collections.js';
import { isSendable, isSetting, type Variables } from '../common/environment.js';
import { ShippingError } from '../common/errors.js';
import { sha256 } from '../protocol/addresses.js';
import type { Program } from '../protocol/events.js';
import { canonicalText } from '../protocol/values/digest.js';
import { hasEveryClass, toTree } from '../protocol/values/to-tree.js';

const MAX_BYTES = 100_000;
const ALWAYS_SENT = /^(NODE_ENV|TZ|LANG|LANGUAGE|LC_\w+)$/;
const SECRET =
  /KEY|TOKEN|SECRET|PASS|PWD|AUTH|CRED|UR[LI]|DSN|CONN|COOKIE|SESSION|SALT|PRIVATE|CERT|SIGN|PIN|PORT|HOST/i;

/** What some code reads of its process. */
export interface Reads {
  /** The variables that it names as members of `env`. */
  variables: string[];
  /** Every word of the code that uses `env` in some other way, since any of them may be the name of a variable. */
  words: string[];
  argv: boolean;
}

/** The script's process, as it was at a call. */
export interface ProcessSnapshot {
  environment: Readonly<Record<string, string>>;
  argv: string[];
  workingFolder: Program['workingFolder'];
}

/** Node remembers the path that it was last given, though the folder may since have been renamed, or made again. */
export function findWorkingFolder(): Program['workingFolder'] {
  try {
    return { path: realpathSync.native('.'), id: String(statSync('.', { bigint: true }).ino) };
  } catch {
    // It has been deleted.
    return undefined;
  }
}

export function readsOf(texts: readonly string[]): Reads {
  const variables = new Set<string>();
  const words = new Set<string>();
  for (const text of texts) {
    if (!text.includes('env')) continue;
    const mentions = [...text.matchAll(/\benv\b(?:\??\.([\w$]+))?/g)];
    for (const [, name] of mentions) if (name !== undefined) variables.add(name);
    if (mentions.some(([, name]) => name === undefined)) for (const word of text.match(/\w+/g) ?? []) words.add(word);
  }
  return { variables: [...variables], words: [...words], argv: texts.some(mentionsArguments) };
}

/** Variables have names in capitals, which tells them from the other words. */
export function likelyVariables({ variables, words }: Reads): string[] {
  return [...variables, ...words.filter((word) => /^[A-Z][A-Z\d_]+$/.test(word))];
}

export function mentionsArguments(text: string): boolean {
  return /\b(argv|parseArgs)\b/.test(text);
}

/** The conditions that Node was started with, by flag or in `NODE_OPTIONS`. */
export function importConditions(): string[] {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  return Array.from(flags.matchAll(/(?:^|\s)(?:--conditions[= ]|-C )\s*"?([^\s"]+)/g), ([, name]) => name as string);
}

/** Workers on this machine also inherit the variables that no code names. Those on a stack only learn their names. */
export function surroundingsOf(
  { environment, argv, workingFolder }: ProcessSnapshot,
  reads: Reads,
  given: Variables,
  machine: Machine,
): Pick<Program, 'env' | 'argv' | 'withheld' | 'workingFolder'> {
  const isWanted = (name: string): boolean =>
    name in environment && isSendable(name) && !machine.secrets?.includes(name);
  const named = [...reads.variables, ...reads.words].filter(isWanted);
  const sent = [...alwaysSentOf(environment), ...named].map((name) => [name, environment[name]]);
  const unset = likelyVariables(reads).flatMap((name) =>
    name in environment || !isSendable(name) ? [] : [[name, null]],
  );
  const isLocal = machine.isOwn === true;
  const env = { ...(isLocal ? Object.fromEntries(unset) : localeVariables()), ...Object.fromEntries(sent), ...given };
  const withheld = isLocal ? undefined : Object.keys(environment).filter((name) => !(name in env) && isSetting(name));
  const surroundings = { env, argv: reads.argv ? argv : undefined, withheld, ...(isLocal && { workingFolder }) };
  if (Buffer.byteLength(JSON.stringify(surroundings)) <= MAX_BYTES) return surroundings;
  throw new ShippingError(
    `The arguments and environment variables that the function reads are larger than the limit of ${MAX_BYTES} bytes. ` +
      'Read them into variables in the script, and use those in the function.',
  );
}

/** Short hashes of what the user's code reads, by which a checkpoint notices a change. Nothing secret is
 * hashed, nor what the option `env` sets, which is the way to vary something between the runs of one checkpoint. */
export function hashSurroundings(
  { environment, argv }: ProcessSnapshot,
  reads: Reads,
  given: Variables,
): Record<string, string> {
  const names = [...reads.variables, ...reads.words.filter((word) => word in environment)];
  const texts = names
    .filter((name) => isSetting(name) && !SECRET.test(name) && !(name in given))
    .map((name) => [name, environment[name] ?? null]);
  if (reads.argv) texts.push(['process.argv', JSON.stringify(argv.slice(1))]);
  // So few digits tell that a value has changed, and are of no use for guessing it.
  return Object.fromEntries(texts.map(([name, text]) => [name, sha256(JSON.stringify([name, text])).slice(0, 4)]));
}

/** The same for values that workers are given beside the code's identity. A function in one counts as nothing. */
export function hashValues(values: readonly { name: string; value: unknown }[]): Record<string, string> {
  const standIn = (inner: unknown): object | undefined => (typeof inner === 'object' ? undefined : {});
  const hashes = values.flatMap(({ name, value }) => {
    try {
      return SECRET.test(name)
        ? []
        : [[`\`${name}\``, sha256(canonicalText(toTree(value, standIn, hasEveryClass))).slice(0, 4)]];
    } catch {
      // It holds something that is made again, which is compared in another way.
      return [];
    }
  });
  return Object.fromEntries(hashes);
}

const alwaysSentOf = memoize((environment: ProcessSnapshot['environment']): string[] =>
  Object.keys(environment).filter((name) => ALWAYS_SENT.test(name)),
);

let system: Intl.ResolvedDateTimeFormatOptions | undefined;

/** A time zone and a locale often come from the system's settings, which a stack does not have. */
function localeVariables(): Variables {
  system ??= new Intl.DateTimeFormat().resolvedOptions();
  return { TZ: system.timeZone ?? 'UTC', LANG: `${system.locale.replace('-', '_')}.UTF-8` };
}
