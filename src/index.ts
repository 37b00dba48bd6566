import { DriverActorClient } from './actors/caller/driver-client.js';
import { provideInProcess } from './runtime/open-backend.js';
import { useScriptsClasses } from './shipping/class-definitions.js';
import { StreamRun } from './streams/driver/stream-run.js';
import { provideStreams } from './streams/ends.js';
import type { DriverSession } from './tasks/driver/driver-session.js';
import { scriptSession } from './tasks/driver/script-session.js';
import { provideSession } from './tasks/session.js';

export * from './common-exports.js';
export { deleteCheckpoint, listCheckpoints } from './map/checkpoint/manage.js';
export type { RunStats } from './report/reporter.js';
export { init, runStats, shutdown } from './runtime/runtime.js';

useScriptsClasses();
provideSession(() => scriptSession((session) => new DriverActorClient(session)));
provideInProcess(async (dir) => (await import('./in-process/backend.js')).openInProcessBackend(dir));
provideStreams((session, end, options) => new StreamRun(session as DriverSession, end, options));
