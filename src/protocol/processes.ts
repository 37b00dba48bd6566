import { FanrayError } from './errors.js';

/** Whether a process of this id exists on this machine, whoever owns it. */
export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

/** `need` says what fanray is about to do, and reads on from its name. */
export function checkHost(need: string): void {
  const host = process.versions.bun ? 'Bun' : process.versions.deno ? 'Deno' : undefined;
  if (host === undefined) return;
  throw new FanrayError(
    `fanray does not run on ${host}, as it ${need}. Run the script with Node.js 20.19 or later: ` +
      '`node script.mjs`, or `npx tsx script.ts` for TypeScript.',
  );
}
