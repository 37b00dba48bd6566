// Unpacks gzip that has any number of members. Node's own gunzip stops silently at zeros between two members, which
// tape formats leave there.
import { createGunzip, type Gunzip } from 'node:zlib';

export async function* gunzip(chunks: AsyncIterator<Buffer>): AsyncGenerator<Buffer> {
  let rest = await skipZeros(chunks, Buffer.alloc(0));
  while (rest !== undefined) {
    const stream = createGunzip({ chunkSize: 2 ** 18 });
    const writing = writeAll(stream, rest, chunks).catch((error: Error) => void stream.destroy(error));
    yield* stream;
    rest = await skipZeros(chunks, (await writing) ?? Buffer.alloc(0));
  }
}

/** Resolves to the bytes that the stream did not take, or to nothing at the end of the input. */
async function writeAll(stream: Gunzip, first: Buffer, chunks: AsyncIterator<Buffer>): Promise<Buffer | undefined> {
  let given = 0;
  for (let chunk: Buffer | undefined = first; chunk !== undefined; chunk = (await chunks.next()).value) {
    const written: Buffer = chunk;
    await new Promise<void>((resolve) => {
      const done = (): void => resolve(void stream.off('close', done));
      stream.once('close', done).write(written, done);
    });
    given += chunk.length;
    if (stream.bytesWritten < given) return chunk.subarray(chunk.length - (given - stream.bytesWritten));
  }
  stream.end();
  return undefined;
}

async function skipZeros(chunks: AsyncIterator<Buffer>, first: Buffer): Promise<Buffer | undefined> {
  for (let chunk: Buffer | undefined = first; chunk !== undefined; chunk = (await chunks.next()).value) {
    const at = chunk.findIndex((byte) => byte !== 0);
    if (at >= 0) return chunk.subarray(at);
  }
  return undefined;
}
