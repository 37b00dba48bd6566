// The libraries for Parquet. They are built into a file of their own, which is loaded only when Parquet is used.

import { snappyCompressor } from 'hysnappy';

export { parquetMetadata, parquetRead, parquetSchema } from 'hyparquet';
export { deserializeTCompactProtocol } from 'hyparquet/src/thrift.js';
export { compressors } from 'hyparquet-compressors';
export { ByteWriter, ParquetWriter } from 'hyparquet-writer';

let compress: ReturnType<typeof snappyCompressor> | undefined;

/** This one is WebAssembly, and several times as quick as the writer's own. */
export function snappyCompress(bytes: Uint8Array): Uint8Array {
  compress ??= snappyCompressor();
  return compress(bytes);
}
