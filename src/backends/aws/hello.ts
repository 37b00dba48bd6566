// Asks a stack to describe itself, with one synchronous invocation of its executor.

import { GetAccountSettingsCommand, InvokeCommand, LambdaClient } from '@aws-sdk/client-lambda';
import { systemClock } from '../../common/clock.js';
import { BackendError, quote } from '../../common/errors.js';
import { warnOfTrouble } from '../../common/warnings.js';
import { PROTOCOL_VERSION } from '../../protocol/blob.js';
import type { HelloEvent, HelloReply } from '../../protocol/events.js';
import { retrier } from '../retrying.js';
import { request, statusOf } from './aws-errors.js';
import { type AwsAccess, clientConfig } from './clients.js';
import { metered } from './metering.js';

/** Long enough for a cold start, and short enough that a mistaken endpoint is reported in seconds. */
const HELLO_MS = 10_000;
const THROTTLED_MS = 900_000;
const ACCOUNT_SETTINGS_MS = 2000;

export interface Greeting extends HelloReply {
  /** How many invocations the account or the function allows at once, where that can be read. */
  concurrencyLimit?: number;
}

export async function greet(stack: string, access: AwsAccess): Promise<Greeting> {
  const client = metered(new LambdaClient({ ...clientConfig(access), maxAttempts: 1 }));
  try {
    // The time limits of the requests must not include the wait for credentials, which may be a prompt.
    await request(`reach the stack ${quote(stack)}`, () =>
      client.config.region().then(() => client.config.credentials()),
    );
    const [reply, accountLimit] = await Promise.all([hello(client, stack), readAccountLimit(client)]);
    return { ...reply, concurrencyLimit: reply.reservedConcurrency ?? accountLimit };
  } finally {
    client.destroy();
  }
}

async function hello(client: LambdaClient, stack: string): Promise<HelloReply> {
  const FunctionName = `${stack}-executor`;
  const command = new InvokeCommand({ FunctionName, Payload: JSON.stringify({ kind: 'hello' } satisfies HelloEvent) });
  let throttles = 0;
  const ask = (): Promise<{ FunctionError?: string; Payload?: Uint8Array }> =>
    request(`reach the stack ${quote(stack)}`, async () => {
      try {
        return await client.send(command, { abortSignal: AbortSignal.timeout(HELLO_MS) });
      } catch (error) {
        // Unlike an event, this call is refused while other work fills the concurrency limit.
        if (statusOf(error) === 429 && ++throttles === 6) {
          warnOfTrouble("Lambda's concurrency is all in use. Waiting for some to come free.");
        }
        if (statusOf(error) !== 404) throw error;
        throw new BackendError(
          `There is no stack ${quote(stack)} in the region ${await client.config.region()}: the function ` +
            `${FunctionName} was not found. Check FANRAY_STACK and AWS_REGION, or deploy it with \`npx serverless deploy\`.`,
          { cause: error },
        );
      }
    });
  const { FunctionError, Payload } = await outlastThrottling(ask);
  const text = Buffer.from(Payload ?? []).toString();
  const reply = FunctionError === undefined ? parseReply(text) : undefined;
  if (reply === undefined) {
    throw new BackendError(
      `The function ${FunctionName} did not answer as a fanray executor does, but with ${quote(text.slice(0, 500))}. ` +
        'Check FANRAY_STACK and AWS_ENDPOINT_URL, or redeploy the stack with `npx serverless deploy`.',
    );
  }
  return reply;
}

export function checkProtocol(stack: string, { protocol }: HelloReply): void {
  if (protocol === PROTOCOL_VERSION) return;
  throw new BackendError(
    `The stack ${quote(stack)} speaks protocol version ${protocol}, and this fanray speaks version ` +
      `${PROTOCOL_VERSION}. ${protocol > PROTOCOL_VERSION ? 'Upgrade fanray here, or redeploy' : 'Redeploy'} ` +
      'the stack with `npx serverless deploy` from this project. A redeploy keeps its checkpoints.',
  );
}

/** The workers of a driver that was killed can hold all the concurrency for as long as the longest function timeout. */
async function outlastThrottling<T>(ask: () => Promise<T>): Promise<T> {
  for (const deadline = systemClock.now() + THROTTLED_MS; ; ) {
    try {
      return await retrier(systemClock)(ask);
    } catch (error) {
      const refusal = ((error as Error).cause as Error | undefined)?.cause ?? {};
      if (statusOf(refusal) !== 429 || systemClock.now() > deadline) throw error;
    }
  }
}

function parseReply(text: string): HelloReply | undefined {
  try {
    const reply = JSON.parse(text);
    return typeof reply.protocol === 'number' ? reply : undefined;
  } catch {
    return undefined;
  }
}

/** The limit only lowers a default, so an emulator without the call, or a caller without the right, is no error. */
function readAccountLimit(client: LambdaClient): Promise<number | undefined> {
  return client.send(new GetAccountSettingsCommand(), { abortSignal: AbortSignal.timeout(ACCOUNT_SETTINGS_MS) }).then(
    ({ AccountLimit }) => AccountLimit?.UnreservedConcurrentExecutions ?? AccountLimit?.ConcurrentExecutions,
    () => undefined,
  );
}
