// Reads numbers as people write them in CSV.

import { show } from '../../options/rules.js';
import { RowProblem } from '../rows/bad-rows.js';

export type DecimalMark = '.' | ',';

/** How a column writes numbers. With `either`, nothing says whether `1.234` has a decimal point or a point for thousands. */
export type NumberStyle = DecimalMark | 'likely .' | 'either';

const PLAIN = /^[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?$/;

/** Digits are grouped by three, or with commas as in India. */
const SPELLINGS: Record<DecimalMark, RegExp> = {
  '.': /^([+-]?)(\d*|[1-9]\d{0,2}(?:[,'\u2019 \u00a0\u202f]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?([eE][+-]?\d+)?$/,
  ',': /^([+-]?)(\d*|[1-9]\d{0,2}(?:[.'\u2019 \u00a0\u202f]\d{3})+)(?:,(\d*))?([eE][+-]?\d+)?$/,
};

const LONGEST_CHARS = 2000;

/** Gives the number as JavaScript writes it, if it can be read with that mark. */
function plainly(text: string, mark: DecimalMark): string | undefined {
  const match = text.length > LONGEST_CHARS ? null : SPELLINGS[mark].exec(text.replace(/^\u2212/, '-'));
  const [, sign, whole = '', fraction = '', exponent = ''] = match ?? [];
  if (whole + fraction === '') return undefined;
  return `${sign}${whole.replace(/\D/g, '') || '0'}${fraction && '.'}${fraction}${exponent}`;
}

/** The mark with which alone the text can be read, if there is one. */
export function markShownBy(text: string): DecimalMark | undefined {
  const [point, comma] = [plainly(text, '.'), plainly(text, ',')];
  if ((point === undefined) === (comma === undefined)) return undefined;
  return point === undefined ? ',' : '.';
}

export function isNumberLike(text: string): boolean {
  return (plainly(text, '.') ?? plainly(text, ',')) !== undefined;
}

function plainTextOf(text: string, style: NumberStyle): string {
  if ((style === '.' || style === 'likely .') && PLAIN.test(text)) return text;
  const [point, comma] = [plainly(text, '.'), plainly(text, ',')];
  const plain = style === 'either' ? (point ?? comma) : style === ',' ? comma : point;
  if (plain === undefined && (point ?? comma) === undefined)
    throw new RowProblem(`${show(text)} is not a number. To read it as text, leave the column out of \`types\`.`);
  if (plain === undefined)
    throw new RowProblem(
      `${show(text)} is not a number with the column's decimal mark, '${style.at(-1)}'. The option \`decimal\` sets that.`,
    );
  if (style === '.' || style === ',' || (comma ?? plain) === plain) return plain;
  throw new RowProblem(
    `${show(text)} is ambiguous, as it could be ${point} or ${comma}. Set the option \`decimal\` to '.' or ','.`,
  );
}

export function readNumber(text: string, style: NumberStyle): number {
  if (text.charCodeAt(text.length - 1) > 64) {
    if (/^nan$/i.test(text)) return Number.NaN;
    if (/^[+-]?inf(inity)?$/i.test(text)) return text[0] === '-' ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY;
  }
  const plain = plainTextOf(text, style);
  const number = Number(plain);
  if (Math.abs(number) <= Number.MAX_SAFE_INTEGER) return number;
  const [, digits] = /^([+-]?\d+)(?:\.0*)?$/.exec(plain) ?? [];
  if (
    Number.isFinite(number) &&
    (digits === undefined || String(number) === digits || BigInt(number) === BigInt(digits))
  )
    return number;
  throw new RowProblem(
    `${show(text)} is too large for a number to hold exactly. Give the column the type 'bigint' or 'string'.`,
  );
}

export function readBigInt(text: string, style: NumberStyle): bigint {
  const [, digits] = /^([+-]?\d{1,2000})(?:\.0*)?$/.exec(plainTextOf(text, style)) ?? [];
  if (digits !== undefined) return BigInt(digits);
  throw new RowProblem(
    `${show(text)} is not an integer with all its digits. Give the column the type 'number' or 'string'.`,
  );
}
