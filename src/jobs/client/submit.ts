// Stores all that a job needs, and starts its coordinator.

import { deleteUnder, readRow, swapRow } from '../../backends/ports.js';
import { sleep } from '../../common/clock.js';
import { BackendError, FanrayError, quote } from '../../common/errors.js';
import { NO_WORKER_REMEDY } from '../../driver/admission.js';
import { checkResources } from '../../driver/capacity.js';
import type { Engine } from '../../driver/engine.js';
import { executorMemoryMb } from '../../driver/execution-plan.js';
import { readExecutions } from '../../map/checkpoint/generation.js';
import { findGeneration, openGeneration, purgeIfSuperseded, removeCheckpoint } from '../../map/checkpoint/heads.js';
import { ItemKeys } from '../../map/checkpoint/keys.js';
import { loadIndex } from '../../map/checkpoint/replay.js';
import type { HeldInput } from '../../map/input.js';
import type { InputReaderHooks } from '../../map/input-reader.js';
import type { MapOptions } from '../../options/map-options.js';
import { newId } from '../../protocol/addresses.js';
import type { Code, Identity } from '../../protocol/archive.js';
import { DamagedData } from '../../protocol/blob.js';
import { type JobAddress, jobBlobKey, jobLeaseKey } from '../../protocol/jobs.js';
import type { Row } from '../../protocol/rows.js';
import { deleteJobDefinition, type JobDefinition, storeJobDefinition } from '../store/definition.js';
import { describeEnvironment } from '../store/environment.js';
import {
  COORDINATOR_SLOTS,
  type InputForm,
  JOB_HEARTBEAT_MS,
  type JobView,
  jobRow,
  jobViewOf,
} from '../store/lease.js';
import { PageWriter } from '../store/page-writer.js';
import { PAGE, rangeItems } from '../store/pages.js';
import type { SourceDescription } from '../store/sources.js';
import { JobWatch, readJobs, seemsUnattended } from './job-watch.js';

/** A coordinator that is alive renews its lease within this time. */
const CONFIRMING_MS = 3 * JOB_HEARTBEAT_MS;

/** After how long without coordinators `submit` says why it is waiting, and after how long it gives up. */
const STARTING_MS = { warning: 45_000, most: 300_000 };

export interface Submission extends Pick<JobDefinition, 'name' | 'options'>, Pick<InputReaderHooks, 'resolve'> {
  code: Code & Partial<Identity>;
  input: HeldInput;
  /** Given if the input need not be read here. */
  description: SourceDescription | undefined;
  given: MapOptions;
  settings: { strict?: boolean; stack?: string; region?: string };
}

/** Resolves to the job's id, once the job needs nothing more of this process. */
export async function submitJob(engine: Engine, submission: Submission): Promise<string> {
  const { backend, clock } = engine;
  const { name, code, options, given } = submission;
  executorMemoryMb(backend, options.memoryMb);
  checkResources(options.resources, engine.capacity.totals);
  const before = await findGeneration(engine, name).catch(() => undefined);
  const earlier = await findEarlierJob(engine, name, before);
  await checkRoom(engine, name);
  const generation = await openGeneration(engine, name, code, given.onCodeChange);
  const job = { generation, id: newId(clock.date()) };
  const view = await storeJob(engine, job, submission).catch(async (error: unknown) => {
    await deleteJobBlobs(engine, job);
    if (generation !== before) await removeIfUnused(engine, name, generation).catch(() => {});
    throw error;
  });
  const row = jobRow(generation, view);
  const stored = await swapRow(backend.records, row, earlier?.partition === row.partition ? earlier : undefined);
  // Whoever retires the generation after this finds the lease, and stops the job.
  if ((await findGeneration(engine, name)) !== generation) {
    await purgeIfSuperseded(engine, name, generation);
    throw new FanrayError(
      `The checkpoint ${quote(name)} was deleted or recomputed while submit() was reading the input, so the job was ` +
        'not started. Give each job a name of its own.',
    );
  }
  if (jobViewOf(stored)?.lease.id !== job.id) {
    await deleteJobBlobs(engine, job);
    throw alreadyRunning(name);
  }
  const watch = new JobWatch(engine, name, generation, view);
  await watch.requestCoordinator();
  if (earlier?.job !== undefined) await deleteJobBlobs(engine, earlier.job);
  await awaitCoordinators(engine, watch);
  return job.id;
}

/** An empty checkpoint would only refuse the mended code. */
async function removeIfUnused(engine: Engine, name: string, generation: string): Promise<void> {
  const [current, executions, lease] = await Promise.all([
    findGeneration(engine, name),
    readExecutions(engine, generation),
    readRow(engine.backend.records, jobLeaseKey(generation)),
  ]);
  if (current === generation && executions.length === 0 && lease === undefined) await removeCheckpoint(engine, name);
}

/** An event may be lost, so the job is not safe until it has both a coordinator and a standby. */
async function awaitCoordinators({ backend, clock, warn }: Engine, watch: JobWatch): Promise<void> {
  const startedAt = clock.now();
  const hasStarted = (): boolean => watch.view.lease.hasStandby === true || watch.isEnded;
  await watch.until(() => hasStarted() || clock.now() - startedAt > STARTING_MS.warning);
  if (!hasStarted()) warn(`Still waiting for a job's coordinators to start. ${NO_WORKER_REMEDY}`);
  await watch.until(() => hasStarted() || clock.now() - startedAt > STARTING_MS.most);
  const { view, job } = watch;
  if (view.owner !== job.id) return;
  const error = new BackendError(
    `No coordinator has started the job in five minutes, so it was withdrawn. ${NO_WORKER_REMEDY}`,
  );
  const ending = { state: 'failed', error: { name: error.name, message: error.message } } as const;
  const row = jobRow(job.generation, {
    state: 'ended',
    owner: `${job.id}.withdrawn`,
    lease: { ...view.lease, ending },
  });
  if ((await swapRow(backend.records, row, view))?.owner !== row.owner) return;
  await deleteJobDefinition(backend.blobs, job);
  throw error;
}

/** Gives the lease row that the new job is to replace. A job that nothing coordinates any more is replaced too. */
async function findEarlierJob(
  engine: Engine,
  name: string,
  generation: string | undefined,
): Promise<EarlierJob | undefined> {
  const { backend, clock } = engine;
  const read = async (): Promise<Row | undefined> =>
    generation === undefined ? undefined : readRow(backend.records, jobLeaseKey(generation));
  const row = await read();
  if (row === undefined) return undefined;
  const view = unlessDamaged(row);
  if (view !== undefined && view.state !== 'ended') {
    if (!seemsUnattended(view, engine)) throw alreadyRunning(name);
    await sleep(clock, CONFIRMING_MS);
    if ((await read())?.owner !== row.owner) throw alreadyRunning(name);
  }
  return { ...row, job: view && { generation: generation as string, id: view.lease.id } };
}

interface EarlierJob extends Row {
  /** Absent if its lease cannot be read. */
  job: JobAddress | undefined;
}

/** Blobs that cannot be deleted now are deleted with the checkpoint. */
function deleteJobBlobs({ backend }: Engine, job: JobAddress): Promise<void> {
  return deleteUnder(backend.blobs, jobBlobKey(job, '')).catch(() => {});
}

function unlessDamaged(row: Row): JobView | undefined {
  try {
    return jobViewOf(row);
  } catch (error) {
    if (error instanceof DamagedData) return undefined;
    throw error;
  }
}

function alreadyRunning(name: string): FanrayError {
  return new FanrayError(
    `The job ${quote(name)} is running already. Follow it with getJob() or \`fanray attach\`, or cancel it first.`,
  );
}

/** If coordinators took all of Lambda's concurrency, no batch could ever start. */
async function checkRoom(engine: Engine, name: string): Promise<void> {
  const { isOnThisMachine, workerLimit } = engine.backend;
  if (isOnThisMachine || workerLimit === undefined) return;
  const others = (await readJobs(engine)).filter((job) => job.view.state !== 'ended' && job.name !== name).length;
  const needed = 2 * others + COORDINATOR_SLOTS;
  if (workerLimit.count >= needed) return;
  throw new BackendError(
    `This stack can run ${workerLimit.count} invocations at once, but a job needs two for its coordinators and one ` +
      `for a worker${others > 0 ? `, and ${others} other jobs are running` : ''}. Use map(), or ${workerLimit.remedy}.`,
  );
}

/** Stores the definition and the input, and gives the first lease. */
async function storeJob(engine: Engine, job: JobAddress, submission: Submission): Promise<JobView> {
  const { backend, clock, slots, capacity, report } = engine;
  const { name, code, options, description, given, settings } = submission;
  const mayReplay = (await readExecutions(engine, job.generation)).length > 0;
  const { region, ...rest } = settings;
  const source = description?.kind === 'range' ? undefined : description && { ...description, region, mayReplay };
  const workers = backend.isOnThisMachine ? undefined : backend.workerLimit?.count;
  const environment = backend.isOnThisMachine ? describeEnvironment(job.id) : undefined;
  const runtime = { ...rest, concurrency: slots.cap, resources: capacity.totals, workers, environment };
  const isIndexed = options.isIndexed === true;
  const { total, ...form } = source
    ? { hasPages: true, total: undefined }
    : await storeInput(engine, job, submission, mayReplay);
  // It may hold secrets, so it comes last, and a script that is stopped while it reads its input leaves none behind.
  await storeJobDefinition(backend.blobs, job, { name, options, runtime, source, code });
  const { withArgs, safeExceptions, keepOrder, progress } = given;
  const date = Math.floor(clock.date());
  const lease = {
    id: job.id,
    submittedAt: date,
    date,
    input: { ...form, isIndexed },
    reading: { withArgs, safeExceptions, keepOrder, progress },
    total,
    totals: { completed: 0, failed: 0, replayed: 0, invocations: 0, retries: 0, elapsedMs: 0, usage: [] },
    prices: report.prices,
    rows: { journal: 0, output: 0 },
    losses: 0,
    idleMs: 0,
  };
  return { state: 'free', owner: job.id, lease };
}

/** The items are matched with the checkpoint here, once, so that no coordinator has to load all its keys. */
async function storeInput(
  engine: Engine,
  job: JobAddress,
  { input, description, code, options, given, resolve }: Submission,
  mayReplay: boolean,
): Promise<Omit<InputForm, 'isIndexed'> & { total: number }> {
  const { isIndexed = false, limit, replayErrors } = options;
  const index = mayReplay ? await loadIndex(engine, job.generation, replayErrors) : undefined;
  const writer = new PageWriter(engine, job, { index });
  if (description?.kind !== 'range') {
    const hasClass: InputReaderHooks['hasClass'] = ({ id }) => code.classes?.has(id) ?? false;
    await writer.writeAll(input, {
      keys: new ItemKeys(),
      options: { withIndex: isIndexed, limit, limits: given.limits },
      hasClass,
      resolve,
    });
    return { hasPages: true, total: writer.count };
  }
  const { start, step } = description;
  const range = { start, step, count: Math.min(description.count, limit ?? description.count) };
  const hasPages = index !== undefined && index.unmatched > 0;
  while (hasPages && writer.count < range.count)
    await writer.write(
      rangeItems(range, isIndexed, writer.count, Math.min(PAGE.items, range.count - writer.count)),
      true,
    );
  if (hasPages) await writer.end();
  return { range, hasPages, total: range.count };
}
