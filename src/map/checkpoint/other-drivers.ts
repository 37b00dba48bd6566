// Notices that another script is computing under the same checkpoint.
import { hostname } from 'node:os';
import { readRow } from '../../backends/ports.js';
import type { Engine } from '../../driver/engine.js';
import { driverRowKey, sha256 } from '../../protocol/addresses.js';
import { DRIVER_BEAT_MS } from '../../protocol/events.js';
import { isAlive } from '../../protocol/processes.js';
import { readBody } from '../../protocol/rows.js';

/** What a run's registration says of its driver, until the run ends. This is part of the stored format. */
export interface Presence {
  driver: string;
  /** A hash of the machine's name. */
  host: string;
  pid: number;
  date: number;
}

export function presenceOf({ id, clock }: Engine): Presence {
  return { driver: id, host: sha256(hostname()).slice(0, 12), pid: process.pid, date: Math.floor(clock.date()) };
}

/** A driver that was killed leaves its presence behind. Its process is gone, and its beats have stopped. */
export async function isAtWork(engine: Engine, other: Presence): Promise<boolean> {
  const own = presenceOf(engine);
  if (other.host === own.host && (other.pid === own.pid || !isAlive(other.pid))) return false;
  const row = await readRow(engine.backend.records, driverRowKey(other.driver));
  const { date = 0 } = row === undefined ? {} : readBody<{ date?: number }>(row, "A driver's beat", () => true);
  return own.date - Math.max(date, other.date) < 2 * DRIVER_BEAT_MS;
}
