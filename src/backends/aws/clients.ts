// The settings that all of fanray's AWS clients share.

import type { LambdaClientConfig } from '@aws-sdk/client-lambda';
import { date, setTimeout } from '../../common/timers.js';

export interface AwsAccess {
  region?: string;
  credentials?: LambdaClientConfig['credentials'];
}

interface ClientConfig extends AwsAccess {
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
export function clientConfig({ region, credentials }: AwsAccess, silenceMs = SILENCE_MS): ClientConfig {
  const agent = { keepAlive: true, maxSockets: 256 };
  return {
    region,
    credentials,
    // The SDK waits between its attempts by the global timers, and signs by the global date. A test may have faked
    // both.
    maxAttempts: async () => (globalThis.setTimeout === setTimeout ? 3 : 1),
    systemClockOffset: date() - Date.now(),
    cacheMiddleware: true,
    requestHandler: { connectionTimeout: 5000, socketTimeout: silenceMs, httpAgent: agent, httpsAgent: agent },
  };
}
