import { AsyncLocalStorage } from 'node:async_hooks';

/** Where functions run in process: the session of the runner that the running code belongs to. */
export const innerSession = new AsyncLocalStorage<object>();
