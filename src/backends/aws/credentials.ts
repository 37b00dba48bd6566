// Gets AWS credentials once for all of a runtime's clients, and keeps them fresh.

import type { Clock } from '../../common/clock.js';
import { describeThrown } from '../../common/errors.js';
import type { Credentials } from '../../options/init-options.js';
import { TransientError } from '../ports.js';

/** The SDK passes the settings of the client that asks, from which a profile's role takes its region. */
export type CredentialProvider = (caller?: Record<string, unknown>) => Promise<Credentials>;

/** Credentials are renewed this long before they end. In their last seconds a request would not arrive in time. */
const RENEW_MS = { from: 300_000, unusable: 5000 };

/** A provider that gives short-lived credentials, or fails, is not asked again sooner while the old ones still work. */
const RENEW_SPACING_MS = 30_000;

/**
 * Returns a provider that asks `provider` only once at a time, however long that takes, as it may be prompting someone.
 * A failure to renew counts as an outage, so that the run waits for it to pass.
 */
export function sharedCredentials(
  provider: CredentialProvider,
  clock: Pick<Clock, 'date'>,
  warn: (message: string) => void,
): CredentialProvider {
  let current: Credentials | undefined;
  let asking: Promise<Credentials> | undefined;
  let askedAt = 0;
  let isFailing = false;
  const ask: CredentialProvider = async (caller) => {
    try {
      current = await provider(caller);
      isFailing = false;
      return current;
    } catch (error) {
      if (current === undefined) throw error;
      const message =
        `Could not renew the AWS credentials (${describeThrown(error)}). ` +
        'Renew them, for example with `aws sso login`.';
      if (!isFailing) warn(message);
      isFailing = true;
      throw new TransientError(message, { cause: error });
    }
  };
  const askOnce: CredentialProvider = (caller) => {
    asking ??= ask(caller).finally(() => {
      asking = undefined;
      askedAt = clock.date();
    });
    return asking;
  };
  return async (caller) => {
    const leftMs = (current?.expiration?.getTime() ?? Number.POSITIVE_INFINITY) - clock.date();
    if (current === undefined || leftMs < RENEW_MS.unusable) return askOnce(caller);
    if (leftMs < RENEW_MS.from && clock.date() - askedAt > RENEW_SPACING_MS) askOnce(caller).catch(() => {});
    return current;
  };
}
