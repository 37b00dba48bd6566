// The settings that all of fanray's AWS clients share.

import { defaultProvider } from '@aws-sdk/credential-provider-node';
import { memoize } from '../../common/collections.js';
import { date, setTimeout } from '../../common/timers.js';
import { warnOfTrouble } from '../../common/warnings.js';
import type { InitOptions } from '../../options/init-options.js';
import { type CredentialProvider, sharedCredentials } from './credentials.js';
import { ProxyOrDirectAgent, proxyUrl } from './proxy.js';

/** All the clients that are made with one such object share their credentials. */
export type AwsAccess = Pick<InitOptions, 'region' | 'credentials'>;

interface ClientConfig extends AwsAccess {
  credentials: CredentialProvider;
  maxAttempts(): Promise<number>;
  systemClockOffset: number;
  cacheMiddleware: boolean;
  requestHandler: object;
}

/** A socket that says nothing for this long is stalled. A total time limit would cut off large blobs. */
const SILENCE_MS = 10_000;

/**
 * The SDK's defaults are 50 sockets and no timeouts. The SDK makes a few quick retries, and retrying.ts adds longer
 * ones.
 */
export function clientConfig(access: AwsAccess, silenceMs = SILENCE_MS): ClientConfig {
  return {
    region: access.region,
    credentials: credentialsOf(access),
    // The SDK waits between its attempts by the global timers, and signs by the global date. A test may have faked
    // both.
    maxAttempts: async () => (globalThis.setTimeout === setTimeout ? 3 : 1),
    systemClockOffset: date() - Date.now(),
    cacheMiddleware: true,
    requestHandler: handlerOptions(silenceMs),
  };
}

function handlerOptions(socketTimeout: number): object {
  const httpAgent = { keepAlive: true, maxSockets: 256 };
  const proxy = proxyUrl(process.env);
  const httpsAgent = proxy === undefined ? httpAgent : new ProxyOrDirectAgent(proxy, httpAgent);
  return { connectionTimeout: 5000, socketTimeout, httpAgent, httpsAgent };
}

const credentialsOf = memoize(({ credentials }: AwsAccess): CredentialProvider => {
  // The SDK's own chain signs in and assumes roles with clients of its own, which need the proxy too.
  const provider = credentials ?? defaultProvider({ clientConfig: { requestHandler: handlerOptions(SILENCE_MS) } });
  return sharedCredentials(typeof provider === 'function' ? provider : async () => provider, { date }, warnOfTrouble);
});
