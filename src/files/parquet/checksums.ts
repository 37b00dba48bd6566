// Verifies the checksums that some writers, such as Spark, give to the pages of a Parquet file. The library ignores them.

import { crc32 } from 'node:zlib';

type ReadStruct = (reader: { view: DataView; offset: number }) => Record<`field_${number}`, unknown>;

/** Throws if a page of the column chunk differs from its checksum. Any other damage is left for the library to find. */
export function verifyPages(chunk: Buffer, readStruct: ReadStruct): void {
  const reader = { view: new DataView(chunk.buffer, chunk.byteOffset, chunk.length), offset: 0 };
  while (reader.offset < chunk.length) {
    let header: ReturnType<ReadStruct>;
    try {
      header = readStruct(reader);
    } catch {
      return;
    }
    const { field_3: size, field_4: checksum } = header;
    if (typeof size !== 'number' || size < 0) return;
    const page = chunk.subarray(reader.offset, reader.offset + size);
    if (typeof checksum === 'number' && crc32(page) !== checksum >>> 0) throw new Error('a page fails its checksum');
    reader.offset += size;
  }
}
