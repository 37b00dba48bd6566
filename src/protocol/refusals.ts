// Tells from what an item has thrown whether a service has asked for a pause.

import { describeThrown, RetryLater } from '../common/errors.js';
import type { Refusal } from './grants.js';

/** A service that asks for a longer pause than this is given up on at once. */
export const LONGEST_PAUSE_MS = 2 * 3_600_000;

/**
 * When a status of 429 or 503 asks for a pause. A call that has only `retries` may go to many services, so it does not
 * give up on all of them when one asks for more than the longest pause.
 */
export type HeedsStatus = 'always' | 'for short pauses' | undefined;

/** Wrappers keep the client's own error as their `cause`. */
const MOST_CAUSES = 4;

/** AWS also throttles with the status 400. */
const THROTTLING =
  /^(Throttling|ThrottlingException|TooManyRequestsException|ProvisionedThroughputExceededException|SlowDown)$/;

type Fields = Record<string, unknown>;

/** A number is seconds. A date is compared with the server's own, as this machine's clock may differ. */
function waitOf(headers: unknown, now: number): number | undefined {
  const read = (name: string): string | undefined => {
    const { get } = Object(headers) as Fields;
    const found =
      typeof get === 'function'
        ? get.call(headers, name)
        : Object.entries(Object(headers)).find(([own]) => own.toLowerCase() === name)?.[1];
    return String(found ?? '').trim() || undefined;
  };
  const [ms, text] = [Number(read('retry-after-ms')), read('retry-after')];
  if (ms >= 0) return ms;
  if (text === undefined) return undefined;
  const waitMs = /^-?[\d.]+$/.test(text)
    ? 1000 * Number(text)
    : Date.parse(text) - (Date.parse(read('date') ?? '') || now);
  return Number.isNaN(waitMs) ? undefined : Math.max(0, waitMs);
}

/** The errors of fetch wrappers, axios, got and the SDKs of OpenAI, Anthropic and AWS have the response in these places. */
function refusalIn(error: Fields, now: number): Omit<Refusal, 'text'> | undefined {
  const holders = [error, error.response, error.$response, error.$metadata].map((one) => Object(one) as Fields);
  const statuses = holders.flatMap(({ status, statusCode, httpStatusCode }) => [status, statusCode, httpStatusCode]);
  const isTooMany = statuses.includes(429) || ('$metadata' in error && THROTTLING.test(String(error.name)));
  if (!isTooMany && !statuses.includes(503)) return undefined;
  const afterMs = holders.map(({ headers }) => waitOf(headers, now)).find((ms) => ms !== undefined);
  // A 503 with no header is as often one broken page as a busy service.
  return {
    afterMs,
    isFailure: !isTooMany && afterMs === undefined,
    status: [429, 503].find((one) => statuses.includes(one)),
  };
}

/** `now` is the date. Without `heedsStatus`, only a `RetryLater` counts. */
export function refusalOf(thrown: unknown, heedsStatus: HeedsStatus, now: number): Refusal | undefined {
  try {
    for (
      let error = thrown, depth = 0;
      Object(error) === error && depth <= MOST_CAUSES;
      error = (error as Error).cause, depth++
    ) {
      const found =
        error instanceof RetryLater ? { afterMs: error.afterMs } : heedsStatus && refusalIn(error as Fields, now);
      const isTooLong = heedsStatus !== 'always' && (found?.afterMs ?? 0) > LONGEST_PAUSE_MS;
      if (isTooLong && !(error instanceof RetryLater)) return undefined;
      // JSON has no Infinity.
      if (found)
        return {
          ...found,
          afterMs: found.afterMs && Math.min(found.afterMs, Number.MAX_SAFE_INTEGER),
          text: describeThrown(thrown).slice(0, 300),
        };
    }
  } catch {
    // A getter has thrown, so this is none of those errors.
  }
  return undefined;
}
