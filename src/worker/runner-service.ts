import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { pathToFileURL } from 'node:url';
import { inspect } from 'node:util';
import { systemClock } from '../protocol/clock.js';
import { readEntry } from '../protocol/values/entries.js';
import { encodeFrame, type FromRunner, frameReader, JOBS_FD, REPORTS_FD, type ToRunner } from './frames.js';
import { type ItemFunction, ItemLoop, type LoopHost } from './item-loop.js';
import type { Job } from './runner.js';

/** Resources that will call back into the code that made them. Idle sockets and streams will not. */
const PENDING_WORK = /^(Timeout|Immediate|ProcessWrap|FSReq)/;

/** A timer that does not hold the process open, as that of `AbortSignal.timeout` does not, may still settle an item. */
const IDLE_MS = 20_000;

const NEVER_SETTLES = `its promise was still pending after ${IDLE_MS / 1000} s with nothing left to run that could settle it`;

/** The life of a runner process: loads the bundle at `bundlePath`, and runs the jobs that its executor sends. */
export function serveJobs(bundlePath: string): void {
  let fn: ItemFunction;
  let loop: ItemLoop | undefined;
  let pendingAtLoad = 0;
  let stray: { reason: unknown } | undefined;
  let idle: { timer: NodeJS.Timeout; itemsRun: number } | undefined;
  const host: LoopHost = {
    clock: systemClock,
    report: ({ outcomes, ...report }) => send({ kind: 'report', ...report }, outcomes),
    isLittered: () => countPendingWork() > pendingAtLoad,
    itemsRun: 0,
  };

  async function load(captured: Buffer): Promise<void> {
    try {
      const bundle = await import(pathToFileURL(bundlePath).href);
      fn = await bundle.default(captured.length > 0 ? readEntry(captured, 0) : [[], [], []]);
      if (typeof fn !== 'function') throw new TypeError(`it is ${describe(fn)}, not a function`);
      if (host.itemsRun === 0) pendingAtLoad = countPendingWork();
      send({ kind: 'loaded' });
    } catch (error) {
      send({ kind: 'failed', message: describe(error) });
    }
  }

  async function run(job: Job): Promise<void> {
    loop = new ItemLoop(fn, job, host);
    // Without this to hold the process open, Node says when an item waits for something that can no longer happen.
    if (job.timeoutMs === undefined) jobs.unref();
    await loop.run();
    clearTimeout(idle?.timer);
    loop = stray = idle = undefined;
    jobs.ref();
  }

  const jobs = new Socket({ fd: JOBS_FD, readable: true, writable: false });
  jobs.on(
    'data',
    frameReader<ToRunner>(
      (header, body) => void (header.kind === 'load' ? load(body) : run({ ...header, args: body })),
    ),
  );
  jobs.on('error', () => {}).on('close', () => process.exit());

  process.on('exit', () => loop?.flush());
  process.on('uncaughtException', (error) => {
    send({ kind: 'failed', message: `threw outside any call that fanray awaited: ${describe(error)}` });
    process.exit(1);
  });
  // The item that left a rejection behind may be long finished, so the rejection alone fails nothing. But if the
  // process then has nothing left to do, the items still being awaited were waiting on what rejected.
  process.on('unhandledRejection', (reason) => {
    process.emitWarning(`A function left a rejected promise unhandled: ${describe(reason)}`, 'FanrayWarning');
    if (loop === undefined) return;
    stray = { reason };
    jobs.unref();
  });
  process.on('beforeExit', () => {
    jobs.ref();
    if (stray !== undefined) loop?.failAwaited(stray.reason);
    else if (idle?.itemsRun === host.itemsRun) loop?.failAwaited(new Error(NEVER_SETTLES));
    else idle = { timer: setTimeout(() => jobs.unref(), IDLE_MS).unref(), itemsRun: host.itemsRun };
  });
}

function countPendingWork(): number {
  let count = 0;
  for (const kind of process.getActiveResourcesInfo()) if (PENDING_WORK.test(kind)) count++;
  return count;
}

function describe(thrown: unknown): string {
  return inspect(thrown, { depth: 1 })
    .replace(/\n +at .*node:internal.*\)/g, '')
    .slice(0, 4000);
}

function send(header: FromRunner, body?: Buffer): void {
  try {
    for (const piece of encodeFrame(header, body)) {
      for (let written = 0; written < piece.length; ) written += writeSync(REPORTS_FD, piece, written);
    }
  } catch {
    // The executor is gone, and nobody is left to work for.
    process.kill(process.pid, 'SIGKILL');
  }
}
