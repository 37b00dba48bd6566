// The trace that `NODE_DEBUG=fanray` prints.

import { debuglog } from 'node:util';

/** Writes a line to stderr if `NODE_DEBUG=fanray` is set. Code that runs for each item checks `trace.enabled` first. */
export const trace = debuglog('fanray');
