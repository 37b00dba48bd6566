import type { Job, Report } from './runner.js';

// An executor and its runner talk in frames: two 32-bit lengths, a JSON header, then a body of raw bytes.
const PREFIX_BYTES = 8;
const NO_BYTES = Buffer.alloc(0);

/** The runner's file descriptors. The standard three are left to the user's code. */
export const JOBS_FD = 3;
export const REPORTS_FD = 4;

/** The body of `load` is the captured values, and of `job` the arguments. */
export type ToRunner = { kind: 'load' } | ({ kind: 'job' } & Omit<Job, 'args'>);

/** The body of `report` is the outcomes. `failed` explains a load that threw, or an exit that is about to follow. */
export type FromRunner =
  { kind: 'loaded' } | { kind: 'failed'; message: string } | ({ kind: 'report' } & Omit<Report, 'outcomes'>);

/** A frame in pieces: a large body is not copied. */
export function encodeFrame(header: ToRunner | FromRunner, body: Buffer = NO_BYTES): Buffer[] {
  const json = JSON.stringify(header);
  const headerBytes = Buffer.byteLength(json);
  const isSmall = body.length < 16_384;
  const head = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes + (isSmall ? body.length : 0));
  head.writeUInt32LE(headerBytes, 0);
  head.writeUInt32LE(body.length, 4);
  head.write(json, PREFIX_BYTES);
  if (!isSmall) return [head, body];
  body.copy(head, PREFIX_BYTES + headerBytes);
  return [head];
}

/** Returns a function to feed a stream's chunks to. It calls `onFrame` for each frame that they complete. */
export function frameReader<Header>(onFrame: (header: Header, body: Buffer) => void): (chunk: Buffer) => void {
  let chunks: Buffer[] = [];
  let held = 0;
  let needed = PREFIX_BYTES;
  return (chunk) => {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) return;
    let rest = chunks.length === 1 ? chunk : Buffer.concat(chunks);
    for (;;) {
      needed = PREFIX_BYTES;
      if (rest.length < needed) break;
      const bodyAt = PREFIX_BYTES + rest.readUInt32LE(0);
      needed = bodyAt + rest.readUInt32LE(4);
      if (rest.length < needed) break;
      onFrame(JSON.parse(rest.toString('utf8', PREFIX_BYTES, bodyAt)), rest.subarray(bodyAt, needed));
      rest = rest.subarray(needed);
    }
    chunks = rest.length > 0 ? [rest] : [];
    held = rest.length;
  };
}
