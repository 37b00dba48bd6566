// A buffer that grows as bytes are appended to it.

const FIRST_CAPACITY = 256;

export class ByteWriter {
  bytes = Buffer.allocUnsafe(FIRST_CAPACITY);
  length = 0;
  /** A little more than was last taken, which the next part is likely to need too. */
  #expected = 0;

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
    this.bytes = this.bytes.subarray(this.length);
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

  #grow(count: number): void {
    const grown = Buffer.allocUnsafe(Math.max(FIRST_CAPACITY, 2 * this.length + count, this.#expected));
    this.bytes.copy(grown, 0, 0, this.length);
    this.bytes = grown;
  }
}
