// How jobs are addressed, and where their rows and blobs are. The keys are part of the stored format.

import type { RowKey } from './addresses.js';

/** One submission of a job. All its data lies under the generation of its checkpoint, and is deleted with that. */
export interface JobAddress {
  generation: string;
  id: string;
}

/**
 * Asks for a coordinator, which takes the job's lease or stands by for it. The event has no protocol version, as a
 * coordinator goes by stored data alone.
 */
export interface JobEvent {
  kind: 'job';
  job: JobAddress;
}

/** A job's rows that are numbered from zero, with no gaps. */
export type JobSeries = 'input' | 'journal' | 'output';

/** A generation has one lease, which belongs to its latest job. */
export function jobLeaseKey(generation: string): RowKey {
  return { partition: `job#${generation}`, sort: 'lease' };
}

export function jobRowKey({ generation, id }: JobAddress, name: 'standby' | 'cancel'): RowKey {
  return { ...jobLeaseKey(generation), sort: `${id}-${name}` };
}

export function jobSeriesKey({ generation, id }: JobAddress, series: JobSeries, number: number): RowKey {
  return { ...jobLeaseKey(generation), sort: `${id}-${series}-${String(number).padStart(12, '0')}` };
}

export function jobBlobPrefix(generation: string): string {
  return `checkpoints/${generation}/job-`;
}

export function jobBlobKey({ generation, id }: JobAddress, name: string): string {
  return `${jobBlobPrefix(generation)}${id}.${name}`;
}
