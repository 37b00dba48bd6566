import type { Blobs } from '../../backends/ports.js';
import { joined, lengthOf, type Pieces } from '../../protocol/blob.js';

/** A sealed blob, which rides in a row in base64 if it is small, and otherwise lies under a key. */
export type PayloadRef = { bytes: string; key?: undefined } | { key: string };

export async function storePayload(blobs: Blobs, blob: Pieces, key: string, inlineBytes: number): Promise<PayloadRef> {
  if (lengthOf(blob) <= inlineBytes) return { bytes: joined(blob).toString('base64') };
  await blobs.put(key, blob);
  return { key };
}

export async function fetchPayload(blobs: Blobs, parcel: PayloadRef): Promise<Buffer | undefined> {
  return parcel.key === undefined ? Buffer.from(parcel.bytes, 'base64') : blobs.get(parcel.key);
}
