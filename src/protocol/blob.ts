import { crc32 } from 'node:zlib';
import { checkFormat, DamagedData, FORMAT_VERSION } from './version.js';

// "FNRY", format version, CRC-32 of all that follows, section count, each section's length, the sections.
// The numbers are 32-bit little-endian.
const MAGIC = 0x59524e46;
const CHECKED_FROM = 12;
const LENGTHS_AT = 16;

type Sections = readonly (Uint8Array | readonly Uint8Array[])[];

/** A blob that has not been joined, as a backend may be able to store it without that copy. */
export type Pieces = readonly Uint8Array[];

export function lengthOf(pieces: Pieces): number {
  return pieces.reduce((sum, piece) => sum + piece.length, 0);
}

export function joined(blob: Buffer | Pieces): Buffer {
  return Buffer.isBuffer(blob) ? blob : Buffer.concat(blob);
}

export function sealBlob(sections: Sections): Buffer {
  return joined(sealPieces(sections));
}

/** Wraps sections, each given whole or in pieces, in the envelope that every stored blob has. */
export function sealPieces(sections: Sections): Pieces {
  const pieces = sections.map((section) => (section instanceof Uint8Array ? [section] : section));
  const header = Buffer.allocUnsafe(LENGTHS_AT + 4 * sections.length);
  header.writeUInt32LE(MAGIC, 0);
  header.writeUInt32LE(FORMAT_VERSION, 4);
  header.writeUInt32LE(sections.length, CHECKED_FROM);
  for (const [at, section] of pieces.entries()) header.writeUInt32LE(lengthOf(section), LENGTHS_AT + 4 * at);
  const body = pieces.flat().filter(({ length }) => length > 0);
  header.writeUInt32LE(
    body.reduce((sum, piece) => crc32(piece, sum), crc32(header.subarray(CHECKED_FROM))),
    8,
  );
  return [header, ...body];
}

/** Checks a blob and returns views of its sections. `what` names it in errors. */
export function openBlob(blob: Buffer | undefined, what: string): Buffer[] {
  if (blob === undefined) throw new DamagedData(`${what} is missing`);
  if (blob.length < LENGTHS_AT || blob.readUInt32LE(0) !== MAGIC) throw new DamagedData(`${what} is damaged`);
  checkFormat(blob.readUInt32LE(4), what);
  if (crc32(blob.subarray(CHECKED_FROM)) !== blob.readUInt32LE(8)) throw new DamagedData(`${what} is damaged`);
  const count = blob.readUInt32LE(CHECKED_FROM);
  let offset = LENGTHS_AT + 4 * count;
  return Array.from({ length: count }, (_, at) => {
    const start = offset;
    offset += blob.readUInt32LE(LENGTHS_AT + 4 * at);
    return blob.subarray(start, offset);
  });
}
