import type { RowKey } from '../../protocol/addresses.js';
import type { WorkEvent } from '../../protocol/events.js';

/** What a driver sends to one of its executor processes. `env` is the script's environment, if that has changed. */
export type ToExecutor =
  { kind: 'invoke'; event: WorkEvent; env?: Readonly<Record<string, string>> } | { kind: 'written'; key: RowKey };

/** What an executor process sends back. `error` is why it could not start, or could not record its batch. */
export type FromExecutor = { kind: 'ready' } | { kind: 'written'; key: RowKey } | { kind: 'ended'; error?: string };
