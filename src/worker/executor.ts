import { randomUUID } from 'node:crypto';
import { storeResults } from '../backends/store-results.js';
import { attemptBlobKey } from '../protocol/addresses.js';
import { openInput } from '../protocol/batch-blobs.js';
import { describeThrown } from '../protocol/errors.js';
import type { BatchEvent } from '../protocol/events.js';
import { INLINE_BYTES } from '../protocol/mail.js';
import { type Completion, claim, complete, type Problem } from '../protocol/records.js';
import { splitEntries } from '../protocol/values/entries.js';
import { DamagedData, PROTOCOL_VERSION } from '../protocol/version.js';
import { BatchRun } from './batch-run.js';
import { DriverChannel, type DriverChannelHost } from './driver-channel.js';
import { Heartbeat, type HeartbeatHost, watchDriver } from './heartbeat.js';
import { LoadFailure, type Runners } from './runner.js';

const NOTHING = { outcomes: 0, bytes: 0, busyMs: 0 };

const REDEPLOYED: Problem = {
  kind: 'backend',
  message: 'the stack was redeployed with another version of fanray. Run the script again',
};

export interface ExecutorHost extends DriverChannelHost, HeartbeatHost {
  runners: Runners;
  /** The time until the platform ends this invocation. */
  remainingMs: number;
  /** Where the platform can tell that the driver has ended. Without it, the driver's beats are watched. */
  driverGone?: AbortSignal;
}

/** The whole life of one event: claim, run, record. */
export async function executeBatch(event: BatchEvent, host: ExecutorHost): Promise<void> {
  const { blobs, records, clock, driverGone, billing } = host;
  const { attempt } = event;
  const deadline = clock.now() + usableMs(host.remainingMs);
  if (!(await records.put(claim(attempt, randomUUID(), clock.date(), billing?.bill())))) return;
  // Nothing else in such an event can be relied on.
  if (event.protocol !== PROTOCOL_VERSION) {
    return void (await records.put(complete(attempt, { ...NOTHING, problem: REDEPLOYED }, clock.date())));
  }

  const isKept = attempt.run.generation !== undefined;
  const stop = new AbortController();
  const abort = (): void => stop.abort();
  const heartbeat = new Heartbeat(event, host, abort);
  const unwatchDriver = isKept || driverGone ? undefined : watchDriver(event, records, clock, abort);
  driverGone?.addEventListener('abort', abort);
  if (driverGone?.aborted) abort();
  let mailProblem: Problem | undefined;
  const driverChannel = new DriverChannel(event, host, {
    onSent: (mail) => heartbeat.tell({ mail }),
    onError(error) {
      mailProblem ??= { ...toProblem(error), kind: 'backend' };
      abort();
    },
  });
  try {
    const stored = await runAndStore(event, host, { deadline, stop: stop.signal, heartbeat, driverChannel });
    driverChannel.stopListening();
    const mail = (await driverChannel.flushed()) || undefined;
    // An outcome may name refs that the driver can only have heard of by mail.
    const completion: Completion = {
      ...(mailProblem && !isKept ? NOTHING : stored),
      mail,
      problem: mailProblem ?? stored.problem,
    };
    heartbeat.stop();
    // A beat that has just been begun is counted only as it leaves.
    if (billing !== undefined) await new Promise<void>(clock.defer);
    const bill = billing?.bill((completion.results ?? completion.index)?.length);
    if (await records.put(complete(attempt, { ...completion, bill }, clock.date()))) return;
    // The attempt was revoked, so nothing will ever point at what it stored.
    await blobs.delete([attemptBlobKey(attempt, 'results'), attemptBlobKey(attempt, 'index')]);
  } finally {
    heartbeat.stop();
    unwatchDriver?.();
    driverGone?.removeEventListener('abort', abort);
  }
}

/** Leaves time to store the results. */
export function usableMs(remainingMs: number): number {
  return remainingMs - Math.min(Math.max(remainingMs / 10, 2000), remainingMs / 3, 15_000);
}

interface Control {
  deadline: number;
  stop: AbortSignal;
  heartbeat: Heartbeat;
  driverChannel: DriverChannel;
}

async function runAndStore(event: BatchEvent, host: ExecutorHost, control: Control): Promise<Completion> {
  const { blobs, clock, runners } = host;
  const { attempt } = event;
  const { deadline, stop, heartbeat, driverChannel } = control;
  try {
    const inline = event.input === undefined ? undefined : Buffer.from(event.input, 'base64');
    const { args, keys } = openInput(inline ?? (await blobs.get(attemptBlobKey(attempt, 'input'))), attempt);
    const onNews = heartbeat.tell.bind(heartbeat);
    const run = new BatchRun(event, args, {
      clock,
      runners,
      usableMs: deadline - clock.now(),
      fullMs: usableMs(host.remainingMs),
      stop,
      driverChannel,
      onNews,
      onCold: host.billing?.noteCold,
    });
    const problem = await run.run().then(() => undefined, toProblem);
    const { positions, busyMs } = run;
    const isKept = attempt.run.generation !== undefined;
    if (positions.length === 0 || (stop.aborted && !isKept)) return { ...NOTHING, problem };

    const isTasks = event.calling === 'task';
    const outcomes = isTasks ? await driverChannel.store(run.outcomes.flatMap(splitEntries)) : run.outcomes;
    const finished = { ...event, keys, positions, outcomes };
    return { ...(await storeResults(blobs, attempt, finished, isTasks ? INLINE_BYTES : 0)), busyMs, problem };
  } catch (error) {
    return { ...NOTHING, problem: toProblem(error) };
  }
}

function toProblem(error: unknown): Problem {
  const message = (error instanceof Error ? error.message : describeThrown(error)).slice(0, 4000);
  if (error instanceof LoadFailure) return { kind: 'load', message };
  return { kind: error instanceof DamagedData ? 'damaged' : 'backend', message };
}
