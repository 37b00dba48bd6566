import { appendFileSync, chmodSync, mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { PROJECT } from '../../scripts/project.js';
import { npmCommand } from '../../src/common/platform.js';
import { DUMMY_AWS } from '../../src/emulation/loopback.js';
import { runStep } from '../../src/emulation/processes.js';
import { startProxiedStack } from './proxied-stack.js';

declare module 'vitest' {
  interface ProvidedContext {
    backend: 'local' | 'stack';
    /** What runs the stack, unless that is the offline one. */
    emulator: string | undefined;
    /** The variable that an install needs behind a company's proxy. No other process gets it. */
    certificates: { NODE_EXTRA_CA_CERTS?: string };
    /** A folder that the tests and all their workers can see. */
    shared: string;
    /** The variables of a driver, and those that reach the same stack without being recorded. */
    stackEnv: Record<string, string>;
    adminEnv: Record<string, string>;
  }
}

export default async function setup({ provide, vitest }: TestProject): Promise<() => Promise<void>> {
  Object.assign(process.env, DUMMY_AWS);
  mkdirSync(join(tmpdir(), 'fanray-tests'), { recursive: true });
  const shared = realpathSync(mkdtempSync(join(tmpdir(), 'fanray-tests', 'run-')));
  // Sandboxed workers are another user.
  chmodSync(shared, 0o755);
  const clean = (): void => rmSync(shared, { recursive: true, force: true });
  provide('shared', shared);
  provide('emulator', process.env.FANRAY_EMULATOR);
  // These need neither the package nor a stack.
  if (vitest.projects.every(({ name }) => name === 'unit' || name === 'simulation')) return async () => clean();
  // Packing also builds dist/, which worker processes run from.
  await runStep(...npmCommand(['pack', '--silent', '--pack-destination', shared]), {
    cwd: PROJECT,
    stdio: ['ignore', 'ignore', 2],
  });
  // With it set, each of the suite's thousands of processes would first read all the system's certificates.
  provide('certificates', { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS });
  delete process.env.NODE_EXTRA_CA_CERTS;
  // `npm run localstack` or `npm run test:lambda` has started a stack. No other stack in the environment is ever used.
  if (process.env.FANRAY_EMULATOR !== undefined) {
    const given = Object.entries(process.env).filter(([name]) => /^(AWS_|FANRAY_STACK$)/.test(name));
    for (const key of ['stackEnv', 'adminEnv'] as const)
      provide(key, Object.fromEntries(given) as Record<string, string>);
    return async () => clean();
  }
  const seen = new Set<string>();
  const stack = await startProxiedStack({}, ({ role, action, resource }) => {
    // Keys are cut to their first part, which is all that a policy tells apart.
    const line = `${JSON.stringify({ role, action, resource: resource.replace(/^([^/]*\/[^/]*\/).+/, '$1key') })}\n`;
    if (!seen.has(line)) appendFileSync(join(shared, 'requests.jsonl'), line);
    seen.add(line);
    return undefined;
  });
  provide('stackEnv', stack.env);
  provide('adminEnv', stack.directEnv);
  return async () => {
    await stack.stop();
    clean();
  };
}
