// Large buffers that are used again. New memory costs ten times as much as a copy, and each 64 MiB of it makes V8 collect
// the whole heap.

const MOST_FREE = 4;

const lent = new WeakSet<ArrayBufferLike>();

/** They are held weakly, so that an idle process keeps none. */
let free: WeakRef<ArrayBufferLike>[] = [];

/** A buffer of at least this size, with anything in it. */
export function borrowBuffer(size: number): Buffer {
  const fits = (memory?: ArrayBufferLike): boolean =>
    memory !== undefined && memory.byteLength >= size && memory.byteLength <= 4 * size;
  const at = free.findIndex((one) => fits(one.deref()));
  const memory = at === -1 ? Buffer.allocUnsafeSlow(size).buffer : (free.splice(at, 1)[0]?.deref() as ArrayBufferLike);
  lent.add(memory);
  return Buffer.from(memory);
}

/** Gives back the whole buffer that `view` is a part of, if that was borrowed. Nothing may read any of it again. */
export function returnBuffer(view: Buffer): void {
  if (lent.delete(view.buffer)) free = [new WeakRef(view.buffer), ...free].slice(0, MOST_FREE);
}
