// A buffer that grows as bytes are appended to it.

import { borrowBuffer } from '../../common/buffer-pool.js';

const FIRST_CAPACITY = 256;
const POOLED_BYTES = 2 ** 19;

export class ByteWriter {
  bytes: Buffer = Buffer.allocUnsafe(FIRST_CAPACITY);
  length = 0;
  /** A little more than was last taken, which the next part is likely to need too. */
  #expected = 0;
  readonly #isPooled: boolean;

  /** With `isPooled`, large buffers are borrowed. What `take` gives then shares none with a later part, and can be returned. */
  constructor(isPooled = false) {
    this.#isPooled = isPooled;
  }

  /** Makes room for `count` more bytes, and returns the buffer that has it. */
  reserve(count: number): Buffer {
    if (this.length + count > this.bytes.length) this.#grow(count);
    return this.bytes;
  }

  append(bytes: Uint8Array): void {
    this.reserve(bytes.length).set(bytes, this.length);
    this.length += bytes.length;
  }

  /** Writes a text in UTF-8, `gap` bytes past the end, and returns its size. The length stays as it was. */
  writeAhead(text: string, gap: number): number {
    // A character takes at most three bytes, so most texts need not be measured first.
    const isSureToFit = this.length + gap + 3 * text.length <= this.bytes.length;
    const most = isSureToFit ? 3 * text.length : Buffer.byteLength(text);
    return this.reserve(gap + most).write(text, this.length + gap, most);
  }

  /** Hands over what has been written, and starts afresh. */
  take(): Buffer {
    const written = this.bytes.subarray(0, this.length);
    this.bytes = this.#borrows(this.bytes.length) ? Buffer.alloc(0) : this.bytes.subarray(this.length);
    this.#expected = Math.min(this.length + (this.length >> 4), 2 * 2 ** 20);
    this.length = 0;
    return written;
  }

  /** Starts afresh in the same memory, so what it returns is good only until the next write. */
  drain(): Buffer {
    const written = this.bytes.subarray(0, this.length);
    this.length = 0;
    return written;
  }

  #borrows(size: number): boolean {
    return this.#isPooled && size >= POOLED_BYTES;
  }

  #grow(count: number): void {
    const size = Math.max(FIRST_CAPACITY, 2 * this.length + count, this.#expected);
    const grown = this.#borrows(size) ? borrowBuffer(size) : Buffer.allocUnsafe(size);
    this.bytes.copy(grown, 0, 0, this.length);
    this.bytes = grown;
  }
}
