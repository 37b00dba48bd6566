// Reads dates as people write them in CSV. One with no time zone is in UTC, so that every machine reads the same.

import { type Timestamp, timestampOf } from '../../common/timestamps.js';
import { show } from '../../options/rules.js';
import { RowProblem } from '../rows/bad-rows.js';

export type DateOrder = 'dmy' | 'mdy';

type Day = [year: number, month: number, day: number];

const MONTHS = 'january february march april may june july august september october november december'.split(' ');

const WEEKDAY = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? /i;
const YEAR_FIRST = /^(\d{4}|[+-]\d{6})([-/.]?)(\d\d?)\2(\d\d?)(?!\d)/;
const YEAR_LAST = /^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)/;
const DAY_AND_NAME = /^(\d\d?)(?:st|nd|rd|th|\.)?[ -]?([a-z]{3,9})\.?[ ,-]{0,2}(\d{4})(?!\d)/i;
const NAME_AND_DAY = /^([a-z]{3,9})\.? (\d\d?)(?:st|nd|rd|th)?,? (\d{4})(?!\d)/i;
const TIME =
  /^(?:(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s?([ap]m)? ?(?:Z|UTC|GMT)?(?:([+-])(\d\d)(?::?([0-5]\d))?)?)?$/i;

function monthOf(name: string): number {
  return MONTHS.findIndex((month) => month.startsWith(name.toLowerCase())) + 1;
}

/** The order in which alone the text can be read, if its day and its month are both numbers before the year. */
export function orderShownBy(text: string): DateOrder | undefined {
  const [, first, , second] = YEAR_LAST.exec(text) ?? [];
  if (Number(first) > 12) return 'dmy';
  return Number(second) > 12 ? 'mdy' : undefined;
}

export function isDateLike(text: string): boolean {
  return [YEAR_FIRST, YEAR_LAST, DAY_AND_NAME].some((pattern) => pattern.test(text));
}

/** Gives the day that the text starts with, and how long that part is. */
function dayOf(text: string, given: DateOrder | undefined): [Day, number] | undefined {
  let match = YEAR_FIRST.exec(text);
  if (match && (match[2] !== '' || match[0].length === 8))
    return [[Number(match[1]), Number(match[3]), Number(match[4])], match[0].length];
  match = DAY_AND_NAME.exec(text);
  if (match) return [[Number(match[3]), monthOf(match[2] as string), Number(match[1])], match[0].length];
  match = NAME_AND_DAY.exec(text);
  if (match) return [[Number(match[3]), monthOf(match[1] as string), Number(match[2])], match[0].length];
  match = YEAR_LAST.exec(text);
  if (match === null) return undefined;
  if (match[4]?.length === 2)
    throw new RowProblem(
      `${show(text)} does not say its century. Save years with four digits, or leave the column out of \`types\`.`,
    );
  const [first, second, year] = [Number(match[1]), Number(match[3]), Number(match[4])];
  // Wherever dates have points, the day comes first.
  const order = given ?? orderShownBy(text) ?? (match[2] === '.' || first === second ? 'dmy' : undefined);
  if (order !== undefined) return [order === 'dmy' ? [year, second, first] : [year, first, second], match[0].length];
  throw new RowProblem(
    `${show(text)} is ambiguous, as the day or the month could come first. Set the option \`dateOrder\` to 'dmy' or 'mdy'.`,
  );
}

export function readDate(given: string, order: DateOrder | undefined): Timestamp {
  const text = given.replace(WEEKDAY, '');
  const [[year, month, day], length] = dayOf(text, order) ?? [[0, 0, 0], 0];
  const time = length === 0 ? null : TIME.exec(text.slice(length));
  if (time === null)
    throw new RowProblem(
      `${show(given)} is not a date in a form such as 2026-01-31 or 31 Jan 2026. To read it as text, leave the column out of \`types\`.`,
    );
  const [, hours = 0, minutes = 0, seconds = 0, fraction = '', half, sign, zoneHours = 0, zoneMinutes = 0] = time;
  const hour = half === undefined ? Number(hours) : (Number(hours) % 12) + (/p/i.test(half) ? 12 : 0);
  const midnight = new Date(0);
  midnight.setUTCFullYear(year, month - 1, day);
  const isDay = midnight.getUTCMonth() === month - 1 && midnight.getUTCDate() === day;
  const isTime =
    Number(hours) <= (half ? 12 : 23) && Number(minutes) < 60 && Number(seconds) < 60 && Number(zoneHours) < 24;
  const zone = (sign === '-' ? -1 : 1) * (60 * Number(zoneHours) + Number(zoneMinutes));
  const nanoseconds = Number(fraction.padEnd(9, '0'));
  const ms = midnight.getTime() + 1000 * (60 * (60 * hour + Number(minutes) - zone) + Number(seconds));
  const moment = timestampOf(ms + Math.floor(nanoseconds / 1e6), nanoseconds % 1e6);
  if (isDay && isTime && !Number.isNaN(moment.getTime())) return moment;
  const how =
    order !== undefined && YEAR_LAST.test(text)
      ? ` in the column's order, '${order}'. The option \`dateOrder\` sets that`
      : '';
  throw new RowProblem(`${show(given)} is not a day and a time that exist${how}.`);
}
