// What this process must close before it ends, such as a browser that `perWorker` has made.
import { describeThrown } from './errors.js';
import { warnOfTrouble } from './warnings.js';

const closers = new Set<() => unknown>();
let listener = (): void => void process.once('beforeExit', closeAll);

/** A runner is ended from outside, so it says that it has something to close instead of waiting to run dry. */
export function onClosable(tell: () => void): void {
  listener = tell;
}

export function closeLater(close: () => unknown): void {
  if (closers.size === 0) listener();
  closers.add(close);
}

export async function closeAll(): Promise<void> {
  const all = [...closers].reverse();
  closers.clear();
  process.off('beforeExit', closeAll);
  for (const close of all) {
    try {
      await close();
    } catch (error) {
      warnOfTrouble(`The \`close\` of a perWorker() failed: ${describeThrown(error)}`);
    }
  }
}
