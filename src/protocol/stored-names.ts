// Some fields have another name in storage than in the code, because a released format fixed their stored names.

import type { ExecutionAddress } from './addresses.js';
import type { WorkEvent } from './events.js';

const STORED_NAMES = new Map([
  ['activation', 'stay'],
  ['crashCounts', 'charges'],
  ['outlivesCaller', 'isKept'],
  ['packetCount', 'mail'],
  ['payload', 'parcel'],
  ['replies', 'receipt'],
  ['usageReport', 'bill'],
]);

const CODE_NAMES = new Map([...STORED_NAMES].map(([code, stored]) => [stored, code]));

/** Renames keys at every depth. So it must not be given JSON in which users have chosen any key. */
function renameKeys<T>(value: T, names: ReadonlyMap<string, string>): T {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((part) => renameKeys(part, names)) as T;
  const renamed: Record<string, unknown> = {};
  for (const key in value) renamed[names.get(key) ?? key] = renameKeys(value[key], names);
  return renamed as T;
}

export function toStoredNames<T>(value: T): T {
  return renameKeys(value, STORED_NAMES);
}

export function fromStoredNames<T>(value: T): T {
  return renameKeys(value, CODE_NAMES);
}

/**
 * A stack may be redeployed under a script of an earlier release. This gives that script's event the two fields which
 * an executor needs in order to record that it cannot run it.
 */
export function withCurrentNames(event: WorkEvent): WorkEvent {
  const { attempt, beatMs } = event as { attempt: { run?: ExecutionAddress; number: number }; beatMs?: number };
  if (attempt.run === undefined) return event;
  return { ...event, attempt: { execution: attempt.run, number: attempt.number }, heartbeatMs: beatMs as number };
}
