// Shows what workers have printed, with each line marked by its origin.

import { stripVTControlCharacters } from 'node:util';
import type { Clock } from '../common/clock.js';
import { LineAllowance, type OutputFd, type Printed, STDERR, STDOUT } from '../protocol/printed.js';
import { showCount } from './figures.js';

/** How many lines all the workers of a run may print at once. */
const BURST_LINES = 20_000;

const NOTICE_MS = 5000;

// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what is to be removed.
const COMMAND_STRING = /(?:\x1b[\]PX^_]|[\x90\x98\x9d-\x9f])[^\x07\x1b\x9c]*(?:\x07|\x1b\\|\x9c)?/g;
const CONTROL = /(?!\t)[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/**
 * Leaves nothing that a terminal would obey. A carriage return becomes a space, so that nothing is hidden or run
 * together.
 */
export function plainText(text: string): string {
  return stripVTControlCharacters(text.replace(COMMAND_STRING, '')).replaceAll('\r', ' ').replace(CONTROL, '');
}

export type Output = (fd: OutputFd, text: string) => void;

export const consoleOutput: Output = (fd, text) => console[fd === STDOUT ? 'log' : 'error']('%s', text);

export class Printer {
  readonly #clock: Clock;
  readonly #output: Output;
  readonly #allowance: LineAllowance;
  #dropped = 0;
  #cancelNotice: (() => void) | undefined;

  constructor(clock: Clock, output: Output) {
    this.#clock = clock;
    this.#output = output;
    this.#allowance = new LineAllowance(BURST_LINES, clock);
  }

  print({ lines, dropped }: Printed, labelOf: (item: number | undefined) => string): void {
    const shown = lines.filter(({ text }) => this.#allowance.admits(text));
    for (let from = 0, to = 1; from < shown.length; to++) {
      const fd = shown[from]?.fd as OutputFd;
      if (shown[to]?.fd === fd) continue;
      const marked = shown.slice(from, to).map(({ item, text }) => `[${plainText(labelOf(item))}] ${plainText(text)}`);
      this.#output(fd, marked.join('\n'));
      from = to;
    }
    this.#dropped += dropped + lines.length - shown.length;
    if (this.#dropped > 0) this.#cancelNotice ??= this.#clock.after(NOTICE_MS, () => this.flush(), true);
  }

  /** Reports how many lines were left out since the last report. */
  flush(): void {
    this.#cancelNotice?.();
    this.#cancelNotice = undefined;
    if (this.#dropped === 0) return;
    const remedy = "Print less, return the text as a result, or pass `logs: 'inherit'`.";
    this.#output(
      STDERR,
      `[fanray] Workers printed too fast: ${showCount(this.#dropped)} lines were left out. ${remedy}`,
    );
    this.#dropped = 0;
  }
}
