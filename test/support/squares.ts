import type { MapStats } from 'fanray';
import { scriptResult } from './programs.js';

export interface Squared {
  right: number;
  stats?: MapStats;
  error?: string;
}

/** Runs `test/scripts/squares.mjs`, as a driver with an environment of its own. */
export function squares(env: Record<string, string | undefined>, settings: object): Promise<Squared> {
  return scriptResult<Squared>('squares', settings, { env });
}
