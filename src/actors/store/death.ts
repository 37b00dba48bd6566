import { describeActor } from '../../protocol/actors.js';
import { ActorDiedError } from '../../protocol/errors.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { Lease } from './lease.js';

/** What every call of a dead actor rejects with. */
export function deathError(
  actor: Parameters<typeof describeActor>[0],
  { reason, cause }: Pick<Lease, 'reason' | 'cause'>,
): Error {
  const details = cause === undefined ? {} : { cause: readEntry(Buffer.from(cause, 'base64'), 0) };
  return new ActorDiedError(`The ${describeActor(actor)} is dead: ${reason?.replace(/\.$/, '')}.`, details);
}
