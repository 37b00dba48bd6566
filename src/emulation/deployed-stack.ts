// Deploys a project's stack to an emulator of AWS.

import { FanrayError } from '../common/errors.js';
import { answers, type Emulator, startEmulator } from './emulators.js';
import { DUMMY_AWS, environmentWith, type LocalStack } from './loopback.js';
import { runStep } from './processes.js';
import { frameworkFlags, frameworkScript, readService, stackName, type UserProject } from './user-project.js';

/** Runs `serverless deploy` against whatever answers at `AWS_ENDPOINT_URL`, or against a new emulator. */
export async function startDeployedStack(project: UserProject): Promise<LocalStack> {
  const stack = stackName(await readService(project));
  const given = process.env.AWS_ENDPOINT_URL;
  const emulator = given ? await existing(given) : await startEmulator();
  const env = {
    FANRAY_STACK: stack,
    FANRAY_EMULATOR: emulator.name,
    AWS_ENDPOINT_URL: emulator.endpoint,
    ...DUMMY_AWS,
  };
  // The file may name a region of its own, in which a script with these variables would not look.
  const args = [frameworkScript(project), 'deploy', ...frameworkFlags(project), `--region=${DUMMY_AWS.AWS_REGION}`];
  try {
    await runStep(process.execPath, args, { cwd: project.dir, env: environmentWith(env) });
  } catch (error) {
    await emulator.stop();
    throw error;
  }
  return { env, stop: emulator.stop };
}

async function existing(endpoint: string): Promise<Emulator> {
  if (URL.canParse(endpoint) && (await answers(endpoint))) return { name: 'given', endpoint, stop: async () => {} };
  throw new FanrayError(
    `Nothing answers at AWS_ENDPOINT_URL (${endpoint}). Start the emulator, or unset it to have one started.`,
  );
}
