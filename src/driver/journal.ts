// What an execution tells of itself, so that another driver can go on from where its own has stopped. Only jobs do so.

import type { AttemptAddress, RowKey } from '../protocol/addresses.js';
import type { BatchEvent } from '../protocol/events.js';
import type { Batch, InFlightBatch } from './batch.js';

/** How far a driver has read the channel of an attempt. */
export interface ChannelPosition {
  packetCount: number;
  /** Whether the attempt's items have started work of their own, which ends with that driver. */
  hasRequests: boolean;
}

/** For how long an executor has sent no heartbeat after the one with this count. */
export interface Silence {
  count: number | undefined;
  ms: number;
}

/** What a driver has found out about an attempt by watching it. */
export interface Watched {
  channel?: ChannelPosition;
  silence?: Silence;
}

export interface Journal {
  /** Given if workers are to stop once nobody renews this row. */
  readonly lease?: RowKey;
  /** How long workers may run unwatched, until another driver has taken over from one that died. */
  readonly takeoverMs: number;
  /** Resolves once this is stored. Only then is the event sent, so the next driver knows of every attempt. */
  sent(event: BatchEvent, batch: InFlightBatch): Promise<void>;
  queued(batch: Batch, delayMs: number): void;
  watched(attempt: AttemptAddress, watched: Watched): void;
  ended(attempt: AttemptAddress): void;
  /** Resolves once all that it has been told is stored. */
  flush(): Promise<void>;
}

/** An attempt that an earlier driver has sent. */
export interface Adoption extends Pick<BatchEvent, 'attempt' | 'heartbeatMs'>, Watched {
  sentDate: number;
}
