import { InvokeCommand, LambdaClient } from '@aws-sdk/client-lambda';
import { afterAll, beforeAll, expect, inject, test } from 'vitest';
import { openBackend } from '../../src/api/runtime.js';
import { readRow } from '../../src/backends/ports.js';
import { readConfig } from '../../src/options/init-options.js';
import { attemptRowKey, newId } from '../../src/protocol/addresses.js';
import type { BatchEvent } from '../../src/protocol/events.js';
import { readAttempt } from '../../src/protocol/records.js';
import { until } from '../support/marks.mjs';
import { storageContract } from '../support/storage-contract.js';
import { openStored, type Stored } from '../support/stored.js';

let stored: Stored;
beforeAll(async () => {
  stored = await openStored();
});
afterAll(() => stored.close());

storageContract(() => stored);

test('an event reaches an executor, which records why it cannot run one of another protocol', async () => {
  const backend = await openBackend(readConfig({}, process.env));
  const attempt = { execution: { id: newId(Date.now()), partitions: 1 }, number: 0 };
  // Only a stack can be sent the event of an earlier release, which had other names for these fields.
  const former = { attempt: { run: attempt.execution, number: 0 }, beatMs: 1000 };
  const fields = backend.isOnThisMachine ? { attempt, heartbeatMs: 1000 } : former;
  await backend.invoker.invoke({ kind: 'batch', protocol: 0, ...fields } as BatchEvent);
  const read = () => readRow(backend.records, attemptRowKey(attempt));
  await until(async () => (await read())?.state === 'done');
  expect(readAttempt((await read()) as never)).toMatchObject({
    completion: { problem: { message: expect.stringMatching(/another version/) } },
  });
  await backend.close();
});

test.runIf(inject('backend') === 'stack')(
  'an executor drops an event that has expired, and takes one that has not',
  async () => {
    const lambda = new LambdaClient();
    const stateAfter = async (expiresAt: number): Promise<string | undefined> => {
      const attempt = { execution: { id: newId(Date.now()), partitions: 1 }, number: 0 };
      const Payload = JSON.stringify({ kind: 'batch', protocol: 0, attempt, heartbeatMs: 1000, expiresAt });
      const command = new InvokeCommand({ FunctionName: `${process.env.FANRAY_STACK}-executor`, Payload });
      // Other tests may be using all of a small account.
      await until(() => lambda.send(command).then(Boolean, () => false));
      return (await readRow(stored.records, attemptRowKey(attempt)))?.state;
    };
    expect([await stateAfter(Date.now() - 1000), await stateAfter(Date.now() + 600_000)]).toEqual([undefined, 'done']);
    lambda.destroy();
  },
);
