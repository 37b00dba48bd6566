// Follows a job from outside by polling its lease. If nothing seems to be coordinating the job, it starts a coordinator.

import { readRows } from '../../backends/ports.js';
import { deferred, onAbort } from '../../common/async.js';
import { FanrayError, quote } from '../../common/errors.js';
import { PollingLoop, type PollResult } from '../../common/polling-loop.js';
import { hasEnded } from '../../common/process.js';
import { warn, warnOfTrouble } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import { findGeneration, readCheckpoints } from '../../map/checkpoint/heads.js';
import { explainDamage } from '../../protocol/blob.js';
import { type JobAddress, jobLeaseKey } from '../../protocol/jobs.js';
import { CoordinatorRequests } from '../coordinator-requests.js';
import { type JobView, type JobWarning, jobViewOf, readJob } from '../store/lease.js';
import { type JobStatus, statusOf } from './status.js';

/** A standby would have taken over within this time. */
const UNATTENDED_MS = 30_000;

/** A lease that nobody holds is claimed within this time, unless the event was lost or is throttled. */
const UNCLAIMED_MS = 5000;

const POLL_MS = { onThisMachine: [10, 100], onAStack: [30, 1000] } as const;

const shownTrouble = new Set<string>();

function noSuchJob(name: string): FanrayError {
  return new FanrayError(`There is no job named ${quote(name)}. listJobs() and \`fanray ls jobs\` list them.`);
}

/** Whether a job that has not ended seems to have no coordinator. Its date may be misjudged, as clocks differ. */
export function seemsUnattended({ lease: { holder, date } }: JobView, { clock }: Engine): boolean {
  return (holder !== undefined && hasEnded(holder)) || clock.date() - date > UNATTENDED_MS;
}

export class JobWatch {
  readonly job: JobAddress;
  /** The lease as it was last read. */
  view: JobView;
  readonly #engine: Engine;
  readonly #name: string;
  readonly #requests: CoordinatorRequests;
  #changedAt: number;

  constructor(engine: Engine, name: string, generation: string, view: JobView) {
    this.job = { generation, id: view.lease.id };
    this.view = view;
    this.#engine = engine;
    this.#name = name;
    this.#requests = new CoordinatorRequests(engine.backend, engine.clock, this.job);
    this.#changedAt = engine.clock.now();
  }

  /** Finds the latest job of a name, if there is one. */
  static async find(engine: Engine, name: string): Promise<JobWatch | undefined> {
    const generation = await findGeneration(engine, name);
    const view = generation && (await readJob(engine.backend.records, generation).catch(explained));
    return view ? new JobWatch(engine, name, generation as string, view) : undefined;
  }

  /** Does the same for a job that must exist, and revives it if need be, as after a reboot. */
  static async open(engine: Engine, name: string): Promise<JobWatch> {
    const watch = await JobWatch.find(engine, name);
    if (watch === undefined) throw noSuchJob(name);
    if (!watch.isEnded && seemsUnattended(watch.view, engine)) await watch.requestCoordinator();
    return watch;
  }

  get isEnded(): boolean {
    return this.view.state === 'ended';
  }

  get status(): JobStatus {
    return statusOf(this.#name, this.view);
  }

  async requestCoordinator(): Promise<void> {
    await this.#requests.request();
  }

  /** Gives the warnings of the job's workers here, as nobody was there to see them. */
  showWarnings(): void {
    for (const warning of this.view.lease.warnings ?? []) show(warning);
  }

  /**
   * Calls `look` now and after each poll, until it returns true or the job has ended. If `signal` aborts, this rejects
   * with its reason.
   */
  async until(look: () => boolean | Promise<boolean>, signal?: AbortSignal): Promise<void> {
    const { clock, backend } = this.#engine;
    const ended = deferred();
    const isOver = async (): Promise<boolean> => (await look()) || this.isEnded;
    const poll = async (): Promise<PollResult> => {
      try {
        await this.refresh();
        if (!signal?.aborted && (await isOver())) ended.resolve();
      } catch (error) {
        ended.reject(explainDamage(error));
      }
      return 'unchanged';
    };
    signal?.throwIfAborted();
    if (await isOver()) return;
    signal?.throwIfAborted();
    const loop = new PollingLoop(clock, {
      poll,
      waitRange: () => POLL_MS[backend.isOnThisMachine ? 'onThisMachine' : 'onAStack'],
    });
    const stopListening = signal && onAbort(signal, () => ended.reject(signal.reason));
    loop.start();
    await ended.promise.finally(() => {
      loop.stop();
      stopListening?.();
    });
  }

  /** Reads the lease again. It throws if the job has been deleted or replaced. */
  async refresh(): Promise<void> {
    const { backend, clock } = this.#engine;
    const view = backend.isLost?.() ? undefined : await readJob(backend.records, this.job.generation);
    if (view?.lease.id !== this.job.id) {
      const what = view === undefined ? 'deleted' : 'submitted again';
      throw new FanrayError(`The job ${quote(this.#name)} was ${what} while this script was following it.`);
    }
    if (view.owner !== this.view.owner) this.#changedAt = clock.now();
    this.view = view;
    const isSuspect = view.state === 'free' || seemsUnattended(view, this.#engine);
    if (!this.isEnded && clock.now() - this.#changedAt > (isSuspect ? UNCLAIMED_MS : UNATTENDED_MS))
      await this.requestCoordinator();
  }
}

/** The latest job of each name, sorted by name. */
export async function readJobs(engine: Engine): Promise<{ name: string; view: JobView }[]> {
  const checkpoints = await readCheckpoints(engine);
  const rows = await readRows(
    engine.backend.records,
    checkpoints.map(({ generation }) => jobLeaseKey(generation)),
  );
  return checkpoints.flatMap(({ name }, at) => {
    try {
      const view = jobViewOf(rows[at]);
      return view === undefined ? [] : { name, view };
    } catch (error) {
      engine.warn(`Not listed: ${(error as Error).message}`);
      return [];
    }
  });
}

function explained(error: unknown): never {
  throw explainDamage(error);
}

function show(warning: JobWarning): void {
  if (warning.code !== 'FANRAY_TROUBLE') warn(warning);
  else if (shownTrouble.size < shownTrouble.add(warning.message).size) warnOfTrouble(warning.message);
}
