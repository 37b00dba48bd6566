// Reads a stack's secrets, on an executor. Parameter Store also passes on those of Secrets Manager.

import { GetParameterCommand, SSMClient } from '@aws-sdk/client-ssm';
import { systemClock } from '../../common/clock.js';
import type { Variables } from '../../common/environment.js';
import { BackendError } from '../../common/errors.js';
import { retrier } from '../retrying.js';
import { request } from './aws-errors.js';
import { clientConfig } from './clients.js';

const REFUSED = /NotFound|AccessDenied|InvalidKeyId|Validation/;

/** `parameters` has the name in Parameter Store for each variable. */
export async function readSecrets(parameters: Readonly<Record<string, string>>): Promise<Variables> {
  const client = new SSMClient(clientConfig({}));
  const retry = retrier(systemClock);
  const read = async (variable: string, Name: string): Promise<string> => {
    const reply = await client.send(new GetParameterCommand({ Name, WithDecryption: true })).catch((error: Error) => {
      if (!REFUSED.test(error.name)) throw error;
      throw new BackendError(
        `The stack's secret ${variable} could not be read from ${Name} (${error.name}). Check that it exists in the ` +
          "stack's region, and that its KMS key is AWS's own or the stack's `kmsKey`.",
        { cause: error },
      );
    });
    return reply.Parameter?.Value ?? '';
  };
  try {
    const reads = Object.entries(parameters).map(async ([variable, name]) => [
      variable,
      await retry(() => request(`read the stack's secret ${variable}`, () => read(variable, name))),
    ]);
    return Object.fromEntries(await Promise.all(reads));
  } finally {
    client.destroy();
  }
}
