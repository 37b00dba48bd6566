// The types of run events, which the timeline draws.

import type { Cost } from '../options/stats.js';

export type SpanKind = 'map' | 'task' | 'stream' | 'actor' | 'call' | 'wait';

/**
 * One run event: a batch, an activation of an actor, some calls of one method in a row, or a wait for a limit. Times are milliseconds since
 * the epoch.
 */
export interface Span {
  name: string;
  kind: SpanKind;
  /** Absent if no worker was seen to start it. */
  worker?: string;
  sent: number;
  start: number;
  ms: number;
  coldMs?: number;
  items: number;
  /** The number of its first item or task. */
  first?: number;
  /** Which attempt it was for its items, if not the first. */
  attempt?: number;
  /** How many of them failed in this attempt, and the first one's error. */
  failed?: number;
  error?: string;
  /** Absent if it ran to its end. */
  fate?: 'lost' | 'cancelled' | 'unclaimed';
  usd?: number;
  /** Of a wait, words that follow "waiting for". */
  cause?: string;
}

/** What is stored of a run beside its spans. */
export interface RunHead {
  id: string;
  script: string;
  /** Absent on this machine. */
  stack?: string;
  startedAt: number;
  /** When its last span ended. */
  endedAt: number;
  batches: number;
  failed: number;
  /** How many batches and activations of actors were in flight when this was written. They have no spans. */
  unfinished: number;
  cost: Cost;
  /** How many pages of spans it has, and how many spans were left out. */
  pages: number;
  dropped: number;
}

/** A longer name or error is cut in a span. */
const MAX_TEXT = 300;

export function shortened(text: string): string {
  return text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text;
}
