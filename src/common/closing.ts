// What this process must close before it ends, such as a browser that `perWorker` has made.
import { EventEmitter } from 'node:events';
import { describeThrown } from './errors.js';
import { warnOfTrouble } from './warnings.js';

const pending = new Set<() => unknown>();

/**
 * Emits `added` when the process gets something to close. With no listener, that is closed once the process is idle.
 */
export const closers = new EventEmitter<{ added: [] }>();

export function closeLater(close: () => unknown): void {
  if (pending.size === 0 && !closers.emit('added')) process.once('beforeExit', closeAll);
  pending.add(close);
}

export async function closeAll(): Promise<void> {
  const all = [...pending].reverse();
  pending.clear();
  process.off('beforeExit', closeAll);
  for (const close of all) {
    try {
      await close();
    } catch (error) {
      warnOfTrouble(`The \`close\` of a perWorker() failed: ${describeThrown(error)}`);
    }
  }
}
