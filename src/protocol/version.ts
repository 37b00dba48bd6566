import { CheckpointError } from './errors.js';

/** What a driver and a deployed executor must agree on. Raise it with any change to events, rows or runners. */
export const PROTOCOL_VERSION = 3;

/** The layout of stored records and blobs. Every version ever released must stay readable. */
export const FORMAT_VERSION = 2;

/** Stored data that is missing, cut short or altered. Whatever it held is computed again. */
export class DamagedData extends Error {}

/** Refuses data that a newer fanray stored. */
export function checkFormat(version: unknown, what: string): void {
  if (typeof version !== 'number' || !Number.isInteger(version) || version < 1) {
    throw new DamagedData(`${what} has no format version`);
  }
  if (version <= FORMAT_VERSION) return;
  throw new CheckpointError(
    `${what} has format version ${version}, and this fanray reads up to version ${FORMAT_VERSION}. ` +
      'Upgrade fanray to use it. Nothing was changed.',
  );
}
