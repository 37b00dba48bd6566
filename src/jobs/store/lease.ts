// A job's lease row, which says who coordinates the job and how far it has come, and the row of its standby.

import { type Records, readRow } from '../../backends/ports.js';
import type { ProcessId } from '../../common/process.js';
import type { Warning } from '../../common/warnings.js';
import type { MapOptions } from '../../options/map-options.js';
import type { Prices } from '../../options/stats.js';
import { rowId } from '../../protocol/addresses.js';
import type { PayloadRef } from '../../protocol/blob.js';
import { jobLeaseKey } from '../../protocol/jobs.js';
import { isCount, type Row, readBody, writeBody } from '../../protocol/rows.js';
import type { Usage } from '../../protocol/usage.js';

// The life of a lease row:
//
//   (absent, or ended) ── submit ──▶ free ◀── hand over ── held ── end ──▶ ended
//                                     ╰─────── claim ───────▶│
//
// A heartbeat and a takeover each lead from held to held. Deleting the checkpoint leads from any state to `deleted`.

/** How often the coordinator renews the lease, and the standby its own row. */
export const JOB_HEARTBEAT_MS = 1000;

/** The coordinator, its standby, and for a moment the successor of one of them. */
export const COORDINATOR_SLOTS = 3;

/** Numbers that are described, and not stored. */
export interface NumberRange {
  start: number;
  step: number;
  count: number;
}

/** How to make a job's items from its pages. */
export interface InputForm {
  /** Whether each item travels with its index. */
  isIndexed: boolean;
  range?: NumberRange;
  /** A range has pages only to say which of its items the checkpoint had. */
  hasPages: boolean;
}

export interface Totals {
  completed: number;
  failed: number;
  replayed: number;
  invocations: number;
  retries: number;
  /** The time of all the job's coordinators together. It is the job's clock, as theirs cannot be compared. */
  elapsedMs: number;
  /** What has been used by the coordinators, and by the attempts that have ended. */
  usage: Usage;
}

export interface Ending {
  state: 'done' | 'failed' | 'cancelled';
  /** The name is that of one of fanray's error classes. */
  error?: { name: string; message: string };
}

/** Trouble that a coordinator has got past, or a warning from one of its workers. */
export type JobWarning = Warning | { code: 'FANRAY_TROUBLE'; message: string };

/** The body of a lease row. This is part of the stored format. */
export interface JobLease {
  id: string;
  submittedAt: number;
  /** When the row was written. */
  date: number;
  input: InputForm;
  /** What `submit` was given of the options for reading the job. */
  reading: Pick<MapOptions, 'withArgs' | 'safeExceptions' | 'keepOrder' | 'progress'>;
  /** Absent until a source has been read to its end. */
  total?: number;
  totals: Totals;
  /** Absent where work is free. */
  prices?: Prices;
  /** The items in flight, and what their attempts have used so far. */
  open?: { items: number; usage: Usage };
  /** On this machine, the coordinator's process. */
  holder?: ProcessId;
  hasStandby?: boolean;
  waitingFor?: { text: string; ms?: number };
  /** The open work as of so many rows of the journal. */
  snapshot?: { payload: PayloadRef; rows: number };
  /** How many rows the journal and the output have, at least. */
  rows: { journal: number; output: number };
  /** Since an item last ended: how many coordinators have been lost in a row, and how much time has passed. */
  losses: number;
  idleMs: number;
  warnings?: JobWarning[];
  /** It is written before the workers are stopped, so that a successor goes on stopping them. */
  ending?: Ending;
}

export interface JobView {
  state: 'free' | 'held' | 'ended';
  owner: string;
  lease: JobLease;
}

/** Gives nothing if there is no job, or if it has been deleted. */
export function jobViewOf(row: Row | undefined): JobView | undefined {
  if (row === undefined || row.state === 'deleted') return undefined;
  const isWhole = ({ id, totals }: Partial<JobLease>): boolean => typeof id === 'string' && isCount(totals?.completed);
  const lease = readBody<JobLease>(row, `The record ${rowId(row)}`, isWhole);
  return { state: row.state as JobView['state'], owner: row.owner, lease };
}

export async function readJob(records: Records, generation: string): Promise<JobView | undefined> {
  return jobViewOf(await readRow(records, jobLeaseKey(generation)));
}

export function jobRow(generation: string, { state, owner, lease }: JobView): Row {
  return { ...jobLeaseKey(generation), state, owner, body: writeBody(lease) };
}

/** The body of the standby's row, whose owner is the standby's id. */
export interface StandbyBody {
  count: number;
  /** How much longer the standby could work before it had to hand over. It is absent where there is no limit. */
  leftMs?: number;
  /** For how long it has seen the lease keep this owner. A standby that replaces it goes on from there. */
  watched: { owner: string; silentMs: number };
}

export function standbyOf(row: Row | undefined): StandbyBody | undefined {
  return row?.state === 'standby' ? readBody<StandbyBody>(row, `The record ${rowId(row)}`, () => true) : undefined;
}
