// A file in which a runner leaves the reports that its executor need not see at once. Waking the executor for a report
// costs ten times as much as the report. The executor reads the file before it acts on what the runner has done.

import { closeSync, ftruncateSync, readSync, writevSync } from 'node:fs';
import { lengthOf, type Pieces } from '../protocol/blob.js';
import { frameReader, type NumberedFrame } from './runner.js';

/** Once an assignment has written this much, its reports go through the pipe. */
const MOST_BYTES = 2 ** 20;

const READ_BYTES = 64 * 1024;

type Receive = (header: NumberedFrame, body: Buffer) => void;

/** The runner's side. */
export class ReportLogWriter {
  readonly #fd: number;
  #end = 0;
  #isBroken = false;

  constructor(fd: number) {
    this.#fd = fd;
  }

  /** Starts again from the beginning, for a new assignment. */
  rewind(): void {
    this.#end = 0;
  }

  /** Returns false if the frame must go through the pipe. */
  write(frame: Pieces): boolean {
    const length = lengthOf(frame);
    if (this.#isBroken || this.#end + length > MOST_BYTES) return false;
    try {
      this.#isBroken = writevSync(this.#fd, frame, this.#end) < length;
    } catch {
      this.#isBroken = true;
    }
    this.#end += length;
    return !this.#isBroken;
  }
}

/** The executor's side. It gives `receive` the frames of the file and of the pipe, in the order in which they were made. */
export class ReportLogReader {
  readonly #fd: number;
  readonly #receive: Receive;
  /** Frames of the file that follow one which is still in the pipe. */
  readonly #early: Parameters<Receive>[] = [];
  #feed = this.#newFeed();
  #position = 0;
  #received = 0;

  constructor(fd: number, receive: Receive) {
    this.#fd = fd;
    this.#receive = receive;
  }

  fromPipe(header: NumberedFrame, body: Buffer): void {
    if (header.nth !== this.#received) this.catchUp();
    if (header.nth !== this.#received++) throw new Error('one of its reports is missing');
    this.#receive(header, body);
  }

  /** Passes on what the file has, up to the first frame that is still in the pipe. */
  catchUp(): void {
    for (let count = READ_BYTES; count === READ_BYTES; this.#position += count) {
      const chunk = Buffer.allocUnsafe(READ_BYTES);
      count = readSync(this.#fd, chunk, 0, READ_BYTES, this.#position);
      this.#feed(chunk.subarray(0, count));
    }
    while (this.#early[0]?.[0].nth === this.#received) {
      this.#received++;
      this.#receive(...(this.#early.shift() as Parameters<Receive>));
    }
  }

  /** To be called between assignments. */
  clear(): void {
    if (this.#position > 0) ftruncateSync(this.#fd);
    this.#position = 0;
    this.#feed = this.#newFeed();
  }

  close(): void {
    closeSync(this.#fd);
  }

  #newFeed(): (chunk: Buffer) => void {
    return frameReader<NumberedFrame>((...frame) => this.#early.push(frame));
  }
}
