import { expect, test } from 'vitest';
import { readParameters } from '../../src/deploy/parameters.js';

const LEAST = { timeout: 900, memorySizes: 1769 };

test.each([
  [{ subnets: 'subnet-0a1b' }, /needs both.*`securityGroups`/],
  [{ diskMb: '100' }, /`diskMb` must be/],
  [{ layers: 'ffmpeg' }, /`layers` must be the ARN/],
  [{ kmsKey: 'arn:aws:kms:us-east-1:123456789012:alias/mine' }, /not of an alias/],
  [{ secrets: 'A=ssm:/prod/*' }, /`secrets` must be VARIABLE=ssm:/],
])('%j is refused by name', (given, message) => {
  expect(() => readParameters({ ...LEAST, ...given })).toThrow(message);
});

test('a secret that is given in place of its name is not shown', () => {
  expect(() => readParameters({ ...LEAST, secrets: 'API_KEY=hunter2' })).toThrow(/^(?!.*hunter2)/s);
});
