// Draws the progress bars on a terminal without disturbing the script's own output.

import { fstatSync } from 'node:fs';
import { systemClock } from '../common/clock.js';
import { clearTimeout, setTimeout } from '../common/timers.js';

const ERASE = '\r\x1b[J';
const NO_WRAP = '\x1b[?7l';
const WRAP = '\x1b[?7h';

/**
 * Piped output may reach the terminal, as through `tee`, so the bars are cleared for `clearMs` after a write. That
 * happens only after `quietMs` without writes, or a steady flow would hide the bars.
 */
const PIPED = { clearMs: 30, quietMs: 200 };

type WriteText = NodeJS.WriteStream['write'];

export function isTerminal(): boolean {
  return process.stderr.isTTY === true && process.env.TERM !== 'dumb';
}

/**
 * Some lines at the bottom of the terminal, below whatever the script prints. The cursor rests at their start, so that
 * output which this cannot see, from a child process or a pipe, overwrites them and is never erased itself.
 */
export class TerminalRegion {
  readonly #write: WriteText = process.stderr.write.bind(process.stderr);
  readonly #undo: (() => void)[] = [];
  #isDrawn = false;
  #lines: readonly string[] = [];
  #pipedAt = Number.NEGATIVE_INFINITY;
  #redraw: NodeJS.Timeout | undefined;
  /** Where the script's output has left the cursor. */
  #cursor: 'unknown' | 'line-start' | 'mid-line' = 'unknown';

  constructor() {
    for (const stream of [process.stdout, process.stderr])
      if (stream.isTTY) this.#intercept(stream, (chunk) => this.#beforeShown(chunk));
    if (fstatSync(1).isFIFO()) this.#intercept(process.stdout, () => this.#beforePiped());
    const erase = (): void => this.#erase();
    process.on('exit', erase);
    this.#undo.push(() => process.off('exit', erase));
  }

  get columns(): number {
    return (process.stderr.columns || 80) - 1;
  }

  get rows(): number {
    return Math.max(1, (process.stderr.rows || 24) - 2);
  }

  /** Draws nothing while the script has an unfinished line, such as a prompt. */
  draw(lines: readonly string[]): void {
    this.#lines = lines;
    if (lines.length === 0) this.#erase();
    if (lines.length === 0 || this.#cursor === 'mid-line' || this.#redraw !== undefined) return;
    const up = lines.length > 1 ? `\x1b[${lines.length - 1}A` : '';
    this.#write(`${this.#freshLine()}${NO_WRAP}${lines.join('\x1b[K\n')}\x1b[J${WRAP}${up}\r`);
    this.#isDrawn = true;
  }

  /** Prints a line that stays. */
  keep(line: string): void {
    this.#write(`${this.#freshLine()}${ERASE}${line}\n`);
    this.#isDrawn = false;
    this.#lines = [];
  }

  close(): void {
    clearTimeout(this.#redraw);
    this.#lines = [];
    this.#erase();
    for (const undo of this.#undo) undo();
  }

  /** A full line of spaces wraps only if the cursor was not at the start of its own. */
  #freshLine(): string {
    const was = this.#cursor;
    this.#cursor = 'line-start';
    return was === 'line-start' ? '\r' : `${' '.repeat(this.columns + 1)}\r`;
  }

  #erase(): void {
    if (this.#isDrawn) this.#write(ERASE);
    this.#isDrawn = false;
  }

  #beforeShown(chunk: string | Uint8Array): void {
    this.#erase();
    const last = chunk?.at?.(-1);
    if (last !== undefined) this.#cursor = last === '\n' || last === 0x0a ? 'line-start' : 'mid-line';
  }

  #beforePiped(): void {
    const wasQuiet = systemClock.now() - this.#pipedAt >= PIPED.quietMs;
    this.#pipedAt = systemClock.now();
    if (!wasQuiet || !this.#isDrawn) return;
    this.#erase();
    this.#redraw = setTimeout(() => {
      this.#redraw = undefined;
      this.draw(this.#lines);
    }, PIPED.clearMs).unref();
  }

  #intercept(stream: NodeJS.WriteStream, before: (chunk: string | Uint8Array) => void): void {
    const { write } = stream;
    const intercepting = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      before(chunk);
      return Reflect.apply(write, stream, [chunk, ...rest]);
    };
    stream.write = intercepting as WriteText;
    this.#undo.push(() => {
      // Whoever has wrapped it since still calls this, which then only passes writes on.
      if (stream.write === intercepting) stream.write = write;
    });
  }
}
