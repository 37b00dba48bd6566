import { lengthOf } from '../protocol/blob.js';
import type { MessageHead } from '../protocol/mail.js';
import type { OutputFd } from '../protocol/printed.js';
import type { Usage } from '../protocol/usage.js';
import type { Job, Report } from './runner.js';
import type { Surroundings } from './surroundings.js';

// An executor and its runner talk in frames: two 32-bit lengths, a JSON header, then a body of raw bytes.
const PREFIX_BYTES = 8;

/** The runner's file descriptors. The standard three are left to the user's code. */
export const JOBS_FD = 3;
export const REPORTS_FD = 4;

/** Its body is the message's values. */
type MessageFrame = { kind: 'message'; head: MessageHead };

/** The body of `load` is the captured values, and of `job` the arguments. `factory` is code that a worker shipped.
 * If the script has set-up, the body of its `load` ends with `setupBytes` of the values that the set-up needs. */
export type ToRunner =
  | ({ kind: 'surroundings' } & Surroundings)
  | { kind: 'close' }
  | { kind: 'load'; factory?: string; setupBytes?: number }
  | ({ kind: 'job' } & Omit<Job, 'args'>)
  | MessageFrame;

/** The body of `report` is the outcomes. `failed` explains a load that threw, or an exit that is about to follow. */
export type FromRunner =
  | { kind: 'loaded' }
  /** It holds something that should be closed before it ends. */
  | { kind: 'closable' }
  /** Its body is what was written. */
  | { kind: 'print'; fd: OutputFd; item?: number }
  /** The requests that fanray has made in it, to read the user's buckets. */
  | { kind: 'used'; usage: Usage }
  | { kind: 'failed'; message: string }
  | ({ kind: 'report' } & Omit<Report, 'outcomes'>)
  | MessageFrame;

/** A frame in pieces: a large body is not copied. */
export function encodeFrame(header: ToRunner | FromRunner, body: readonly Buffer[] = []): Buffer[] {
  const json = JSON.stringify(header);
  const [headerBytes, bodyBytes] = [Buffer.byteLength(json), lengthOf(body)];
  const isSmall = bodyBytes < 16_384;
  const head = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes + (isSmall ? bodyBytes : 0));
  head.writeUInt32LE(headerBytes, 0);
  head.writeUInt32LE(bodyBytes, 4);
  let at = PREFIX_BYTES + head.write(json, PREFIX_BYTES);
  if (!isSmall) return [head, ...body];
  for (const piece of body) at += piece.copy(head, at);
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
