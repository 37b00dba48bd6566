// Works out a file's encoding from its first bytes and the user's option.

import { FanrayError, quote } from '../../common/errors.js';
import { aText, type Rule } from '../../options/rules.js';

/** How much of a file's start is looked at to tell its form. */
export const HEAD_BYTES = 1024;

/** How one file's bytes stand for text. */
export interface Form {
  /** The file's path, for error messages. */
  path: string;
  encoding: string;
  /** Where the text starts, after any byte-order mark. */
  start: number;
}

const MARKS: [bytes: number[], encoding: string][] = [
  [[0xff, 0xfe, 0, 0], 'utf-32'],
  [[0, 0, 0xfe, 0xff], 'utf-32'],
  [[0xef, 0xbb, 0xbf], 'utf-8'],
  [[0xff, 0xfe], 'utf-16le'],
  [[0xfe, 0xff], 'utf-16be'],
];

/** Node's own names for encodings, which users know from `fs`. */
const ALIASES = new Map([
  ['utf16le', 'utf-16le'],
  ['utf16be', 'utf-16be'],
  ['ucs2', 'utf-16le'],
]);

function encodingOf(label: string): string | undefined {
  try {
    return new TextDecoder(ALIASES.get(label.toLowerCase()) ?? label).encoding;
  } catch {
    return undefined;
  }
}

export const anEncoding: Rule = {
  ...aText,
  expected: "an encoding that TextDecoder knows, such as 'utf-8', 'utf-16le', 'windows-1252' or 'shift_jis'",
  inRange: (label: string) => encodingOf(label) !== undefined,
};

export function isGzip(head: Buffer): boolean {
  return head[0] === 0x1f && head[1] === 0x8b;
}

/** A byte-order mark counts for more than the option, so that one folder can hold both kinds of file. */
export function formOf(path: string, head: Buffer, given: string | undefined): Form {
  const [mark = [], marked] = MARKS.find(([bytes]) => bytes.every((byte, at) => head[at] === byte)) ?? [];
  if (marked === 'utf-32')
    throw new FanrayError(
      `${quote(path)} is in UTF-32, which no value of the option \`encoding\` reads. Save it as UTF-8.`,
    );
  const encoding = marked ?? (given && encodingOf(given));
  const likely = encoding === undefined ? unmarkedUtf16(head.subarray(0, HEAD_BYTES)) : undefined;
  if (likely === undefined) return { path, encoding: encoding ?? 'utf-8', start: mark.length };
  throw new FanrayError(
    `${quote(path)} has NUL bytes, as UTF-16 without a byte-order mark does. Set the option \`encoding\` to ` +
      `'${likely}', or to 'utf-8' if they are part of the text.`,
  );
}

/**
 * Guesses whether a file is UTF-16 without a byte-order mark. Such a file is often valid UTF-8 too, and would be
 * garbled with no error.
 */
function unmarkedUtf16(head: Buffer): string | undefined {
  const nuls = [...head.keys()].filter((at) => head[at] === 0);
  const odd = nuls.filter((at) => at % 2 === 1).length;
  const isOneSided = nuls.length > 1 && (odd === 0 || odd === nuls.length);
  if (!isOneSided && (4 * nuls.length <= head.length || head.length % 2 === 1)) return undefined;
  return 2 * odd >= nuls.length ? 'utf-16le' : 'utf-16be';
}
