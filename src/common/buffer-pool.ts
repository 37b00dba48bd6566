// Large buffers that are used again. New memory costs ten times as much as a copy, and each 64 MiB of it makes V8 collect
// the whole heap.

import { setTimeout } from './timers.js';

const MOST_FREE_BYTES = 64 * 2 ** 20;

/** The free buffers are dropped once none has been returned for this long, so that an idle process keeps none. */
const IDLE_MS = 500;

const lent = new WeakSet<ArrayBufferLike>();

let free: ArrayBufferLike[] = [];
let idleTimer: NodeJS.Timeout | undefined;

/** A buffer of at least this size, with anything in it. */
export function borrowBuffer(size: number): Buffer {
  const at = free.findLastIndex(({ byteLength }) => byteLength >= size && byteLength <= 2 * size);
  const memory = at === -1 ? Buffer.allocUnsafeSlow(size).buffer : (free.splice(at, 1)[0] as ArrayBufferLike);
  lent.add(memory);
  return Buffer.from(memory);
}

/** Gives back the whole buffer that `view` is a part of, if that was borrowed. Nothing may read any of it again. */
export function returnBuffer(view: Buffer): void {
  if (!lent.delete(view.buffer)) return;
  free.push(view.buffer);
  let bytes = free.reduce((sum, { byteLength }) => sum + byteLength, 0);
  while (bytes > MOST_FREE_BYTES) bytes -= (free.shift() as ArrayBufferLike).byteLength;
  idleTimer ??= setTimeout(() => (free = []), IDLE_MS).unref();
  idleTimer.refresh();
}
