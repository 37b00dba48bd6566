import { Session as Inspector } from 'node:inspector';
import { setImmediate } from '../../protocol/timers.js';

/** In this process and with no port open. Unlike `--expose-gc`, it leaves the program's flags and globals alone. */
export function collectGarbage(): Promise<void> {
  const inspector = new Inspector();
  inspector.connect();
  return new Promise<void>((resolve) =>
    inspector.post('HeapProfiler.collectGarbage', () => setImmediate(resolve)),
  ).then(() => inspector.disconnect());
}
