// Stores and loads what a job's coordinators need to run it. It is deleted when the job ends, as it may hold secrets.

import { type Blobs, deleteUnder } from '../../backends/ports.js';
import type { Resources } from '../../driver/capacity.js';
import type { MapOptions, SchedulingOptions } from '../../options/map-options.js';
import { type Code, decodeCode } from '../../protocol/archive.js';
import { type JobAddress, jobBlobKey } from '../../protocol/jobs.js';
import type { JobEnvironment } from './environment.js';
import { fetchJson, storeJson } from './series.js';
import type { SourceInS3 } from './sources.js';

/** This is part of the stored format. */
export interface JobDefinition {
  name: string;
  options: SchedulingOptions &
    Pick<MapOptions, 'maxFailures' | 'maxFailureRate' | 'timeBudgetMs' | 'replayErrors' | 'limit'>;
  /** What the script's runtime had. */
  runtime: {
    concurrency: number;
    resources: Resources;
    workers?: number;
    strict?: boolean;
    stack?: string;
    environment?: JobEnvironment;
  };
  /** Given if the coordinators are to read the input. `mayReplay` says that the checkpoint was not empty. */
  source?: SourceInS3 & { region?: string; mayReplay: boolean };
  code: Code;
}

type StoredDefinition = Omit<JobDefinition, 'code'> & { code: Omit<Code, 'blobs' | 'classes'>; hashes: string[] };

function keyOf(job: JobAddress, part = 'json'): string {
  return jobBlobKey(job, `definition.${part}`);
}

/** Blobs under `code/` expire, so a job has its own copy of its code. */
export async function storeJobDefinition(blobs: Blobs, job: JobAddress, definition: JobDefinition): Promise<void> {
  const { name, program, captured, files, startsWork, mayAskForPause, blobs: all } = definition.code;
  const code = { name, program, captured, files, startsWork, mayAskForPause };
  const stored: StoredDefinition = { ...definition, code, hashes: all.map(({ hash }) => hash) };
  await Promise.all([
    storeJson(blobs, stored, keyOf(job), 0),
    ...all.map(({ hash, blob }) => blobs.put(keyOf(job, hash), blob)),
  ]);
}

export async function fetchJobDefinition(blobs: Blobs, job: JobAddress): Promise<JobDefinition> {
  const key = keyOf(job);
  const { code, hashes, ...rest } = await fetchJson<StoredDefinition>(blobs, { key }, `The blob ${key}`);
  const fetching = hashes.map(async (hash) => {
    const blob = await blobs.get(keyOf(job, hash));
    decodeCode(blob, hash);
    return { hash, blob: blob as Buffer };
  });
  const capturedKey = code.captured && keyOf(job, code.captured);
  return { ...rest, code: { ...code, capturedKey, blobs: await Promise.all(fetching) } };
}

export function deleteJobDefinition(blobs: Blobs, job: JobAddress): Promise<void> {
  return deleteUnder(blobs, keyOf(job, ''));
}
