// The envelope of every stored blob, and the versions that stored data and deployed executors carry.

import { crc32 } from 'node:zlib';
import { BackendError, CheckpointError } from '../common/errors.js';

/** What a driver and a deployed executor must agree on. Raise it with any change to events, rows or runners. */
export const PROTOCOL_VERSION = 5;

/** The layout of stored records and blobs. Every version ever released must stay readable. */
export const FORMAT_VERSION = 3;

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

// "FNRY", format version, CRC-32 of all that follows, section count, each section's length, the sections.
// The numbers are 32-bit little-endian.
const MAGIC = 0x59524e46;
const CHECKED_FROM = 12;
const LENGTHS_AT = 16;

/** From format 3 on the checksum covers the version too, as one flipped bit can turn that into another valid one. */
function crcStartOf(version: number): number {
  return version < 3 ? 0 : version;
}

type Sections = readonly (Uint8Array | readonly Uint8Array[])[];

/** A blob in pieces. A backend may be able to store the pieces without joining them, which saves a copy. */
export type Pieces = readonly Uint8Array[];

export function lengthOf(pieces: Pieces): number {
  return pieces.reduce((sum, piece) => sum + piece.length, 0);
}

export function joined(blob: Buffer | Pieces): Buffer {
  return Buffer.isBuffer(blob) ? blob : Buffer.concat(blob);
}

/** The pieces as one buffer. It shares their memory if they lie one after another there. */
export function contiguous(pieces: readonly Buffer[]): Buffer {
  const [first] = pieces;
  let end = first?.byteOffset ?? 0;
  for (const piece of pieces) {
    if (piece.buffer !== first?.buffer || piece.byteOffset !== end) return Buffer.concat(pieces);
    end += piece.length;
  }
  return first === undefined ? Buffer.alloc(0) : Buffer.from(first.buffer, first.byteOffset, end - first.byteOffset);
}

export function encodeBlob(sections: Sections): Buffer {
  return joined(encodeBlobPieces(sections));
}

/** Wraps sections, each given whole or in pieces, in the envelope that every stored blob has. */
export function encodeBlobPieces(sections: Sections): Pieces {
  const pieces = sections.map((section) => (section instanceof Uint8Array ? [section] : section));
  const header = Buffer.allocUnsafe(LENGTHS_AT + 4 * sections.length);
  header.writeUInt32LE(MAGIC, 0);
  header.writeUInt32LE(FORMAT_VERSION, 4);
  header.writeUInt32LE(sections.length, CHECKED_FROM);
  for (const [at, section] of pieces.entries()) header.writeUInt32LE(lengthOf(section), LENGTHS_AT + 4 * at);
  const body = pieces.flat().filter(({ length }) => length > 0);
  header.writeUInt32LE(
    body.reduce((sum, piece) => crc32(piece, sum), crc32(header.subarray(CHECKED_FROM), crcStartOf(FORMAT_VERSION))),
    8,
  );
  return [header, ...body];
}

/** Checks a blob and returns views of its sections. `what` names it in errors. */
export function decodeBlob(blob: Buffer | undefined, what: string): Buffer[] {
  if (blob === undefined) throw new DamagedData(`${what} is missing`);
  if (blob.length < LENGTHS_AT || blob.readUInt32LE(0) !== MAGIC) throw new DamagedData(`${what} is damaged`);
  const version = blob.readUInt32LE(4);
  checkFormat(version, what);
  if (crc32(blob.subarray(CHECKED_FROM), crcStartOf(version)) !== blob.readUInt32LE(8))
    throw new DamagedData(`${what} is damaged`);
  const count = blob.readUInt32LE(CHECKED_FROM);
  let offset = LENGTHS_AT + 4 * count;
  return Array.from({ length: count }, (_, at) => {
    const start = offset;
    offset += blob.readUInt32LE(LENGTHS_AT + 4 * at);
    return blob.subarray(start, offset);
  });
}

/** An encoded blob. A small one travels in a row or an event, in base64, and a larger one is stored under a key. */
export type PayloadRef = { bytes: string; key?: undefined } | { key: string; bytes?: undefined };

/** Makes an error for the user of damage that computing again cannot mend. Any other error is returned as it is. */
export function explainDamage(error: unknown): unknown {
  const remedy = "Check that nothing else changes what is in fanray's bucket, table or folder.";
  return error instanceof DamagedData ? new BackendError(`${error.message}. ${remedy}`) : error;
}
