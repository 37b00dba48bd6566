import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { answers, type Emulator, startEmulator } from './emulators.js';
import { DUMMY_AWS, environmentWith, type LocalStack } from './loopback.js';
import { PROJECT, runStep, SERVERLESS } from './processes.js';

/** Deploys this project with `serverless deploy`, to whatever answers at `AWS_ENDPOINT_URL` or to a new emulator. */
export async function startDeployedStack(): Promise<LocalStack> {
  await runStep(process.execPath, ['--import', 'tsx', 'scripts/build.ts'], { cwd: PROJECT });
  const given = process.env.AWS_ENDPOINT_URL;
  const emulator = given ? await existing(given) : await startEmulator();
  const { service } = parse(readFileSync(join(PROJECT, 'serverless.yml'), 'utf8'));
  const env = {
    FANRAY_STACK: `${service}-dev`,
    FANRAY_EMULATOR: emulator.name,
    AWS_ENDPOINT_URL: emulator.endpoint,
    ...DUMMY_AWS,
  };
  try {
    await runStep(process.execPath, [SERVERLESS, 'deploy'], { cwd: PROJECT, env: environmentWith(env) });
  } catch (error) {
    await emulator.stop();
    throw error;
  }
  return { env, stop: emulator.stop };
}

async function existing(endpoint: string): Promise<Emulator> {
  if (URL.canParse(endpoint) && (await answers(endpoint))) return { name: 'given', endpoint, stop: async () => {} };
  throw new Error(
    `Nothing answers at AWS_ENDPOINT_URL (${endpoint}). Start the emulator, or unset it to have one started.`,
  );
}
