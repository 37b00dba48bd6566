// Runs under `npm run test:localstack`, on a second stack whose timeout is short.
import { setTimeout as sleep } from 'node:timers/promises';
import { getJob, init } from 'fanray';
import { expect, inject, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { startDeployedStack } from '../../src/emulation/deployed-stack.js';
import { freshDir, freshName } from '../support/folders.js';
import { until } from '../support/marks.mjs';
import { drain, upTo } from '../support/results.js';
import { openStack } from '../support/stored.js';
import { peek, submitAndKill } from '../support/unwatched-job.js';

test('a job outlives its script and several hand-overs', async () => {
  const { env } = await startDeployedStack({ dir: PROJECT, stage: 'short', params: ['timeout=10'] });
  const [dir, name] = [freshDir(), freshName()];
  await submitAndKill({ dir, name, count: 100, ms: 300 }, env);
  const stored = await openStack({ ...inject('adminEnv'), ...env });
  await until(async () => (await sleep(500, peek(stored, name))).state === 'ended');
  expect((await peek(stored, name)).terms).toBeGreaterThan(2);
  await stored.close();
  await init({ stack: env.FANRAY_STACK });
  expect((await drain((await getJob(name)).results())).results).toEqual(upTo(100).map((x) => x * x));
}, 300_000);
