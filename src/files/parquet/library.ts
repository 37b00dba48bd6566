// The libraries for Parquet. They are built into a file of their own, which is loaded only when Parquet is used.

export { parquetMetadata, parquetRead, parquetSchema } from 'hyparquet';
export { compressors } from 'hyparquet-compressors';
export { ByteWriter, ParquetWriter } from 'hyparquet-writer';
