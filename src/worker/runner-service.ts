import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { inspect } from 'node:util';
import { systemClock } from '../protocol/clock.js';
import { closeAll, onClosable } from '../protocol/closing.js';
import { FanrayError } from '../protocol/errors.js';
import type { LocalHead, Message } from '../protocol/mail.js';
import { processMeter } from '../protocol/usage.js';
import { splitEntries } from '../protocol/values/entries.js';
import type { Revive } from '../protocol/values/handles.js';
import { type Warning, warn as warnHere, warnOfTrouble } from '../protocol/warnings.js';
import { captureOutput, overlappingItem } from './capture.js';
import { encodeFrame, type FromRunner, frameReader, JOBS_FD, REPORTS_FD, type ToRunner } from './frames.js';
import type { FunctionLoader } from './function-loader.js';
import { type ItemFunction, ItemLoop, type LoopHost, type RunnerHooks } from './item-loop.js';
import { flushLogThreads, watchLogThreads } from './log-threads.js';
import type { Job } from './runner.js';
import { RunnerContext } from './runner-context.js';
import { StallWatch } from './stall-watch.js';
import { adoptSurroundings } from './surroundings.js';

/** Resources that will call back into the code that made them. Idle sockets and streams will not. */
const PENDING_WORK = /^(Timeout|Immediate|ProcessWrap|FSReq)/;

/** A timer that does not hold the process open, as that of `AbortSignal.timeout` does not, may still settle an item. */
const IDLE_MS = 20_000;

const NEVER_SETTLES = `its promise was still pending after ${IDLE_MS / 1000} s with nothing left to run that could settle it`;

export interface RunnerSettings {
  cacheBytes: number;
  /** Called before any user code is loaded. */
  makeHooks(runnerContext: RunnerContext): RunnerHooks;
  makeLoader(revive: Revive): FunctionLoader;
}

/** The life of a runner process: loads a bundle, and runs the jobs that its executor sends. */
export function serveJobs({ cacheBytes, makeHooks, makeLoader }: RunnerSettings): void {
  const runnerContext = new RunnerContext({
    clock: systemClock,
    cacheBytes,
    send: ({ head, values }) => send({ kind: 'message', head }, values),
  });
  captureOutput((fd, bytes) =>
    send({ kind: 'print', fd, item: runnerContext.item ?? overlappingItem.getStore() }, [bytes]),
  );
  watchLogThreads();
  const runnerHooks = makeHooks(runnerContext);
  const loader = makeLoader(runnerHooks.revive);
  const warn = (warning: Warning): void => warnFrom(runnerContext, warning);
  onClosable(() => send({ kind: 'closable' }));
  let fn: ItemFunction;
  let loop: ItemLoop | undefined;
  let pendingAtLoad = 0;
  let isTimed = false;
  let isAborted = false;
  let stray: { reason: unknown } | undefined;
  let idle: { timer: NodeJS.Timeout; itemsRun: number } | undefined;
  const host: LoopHost = {
    clock: systemClock,
    runnerContext,
    runnerHooks,
    report: ({ outcomes, ...report }) => send({ kind: 'report', ...report }, [outcomes]),
    hasLeakedHandles: () => countPendingWork() > pendingAtLoad,
    afterItems() {
      loader.checkWrites(warn);
      return flushLogThreads();
    },
    stalls: new StallWatch(() => isSending || loop?.flushIfInFunction()),
    overlapping: overlappingItem,
    itemsRun: 0,
  };

  async function load(body: Buffer, factory: string | undefined, setupBytes: number | undefined): Promise<void> {
    try {
      const at = body.length - (setupBytes ?? 0);
      fn = await loader.load(body.subarray(0, at), factory, setupBytes === undefined ? undefined : body.subarray(at));
      if (typeof fn !== 'function') throw new TypeError(`it is ${describe(fn)}, not a function`);
      if (host.itemsRun === 0) pendingAtLoad = countPendingWork();
      send({ kind: 'loaded' });
    } catch (error) {
      send({ kind: 'failed', message: error instanceof FanrayError ? error.message : describe(error) });
    }
  }

  async function run(job: Job): Promise<void> {
    loop = new ItemLoop(fn, job, host);
    // Without this to hold the process open, Node says when an item waits for something that can no longer happen.
    isTimed = job.timeoutMs !== undefined;
    if (!isTimed) jobs.unref();
    await loop.run();
    overlappingItem.disable();
    if (isAborted) process.kill(process.pid, 'SIGKILL');
    clearTimeout(idle?.timer);
    loop = stray = idle = undefined;
    jobs.ref();
  }

  function hear(message: Message): void {
    const head = message.head as LocalHead;
    if (head.kind === 'abort') {
      isAborted = true;
      loop?.halt();
      runnerContext.abort(head.cause);
      return;
    }
    runnerContext.hear(message);
    // A reply is a sign of life, after which an item may be idle afresh.
    clearTimeout(idle?.timer);
    idle = undefined;
    if (loop !== undefined && !isTimed) jobs.unref();
  }

  const jobs = new Socket({ fd: JOBS_FD, readable: true, writable: false });
  jobs.on(
    'data',
    frameReader<ToRunner>((header, body) => {
      if (header.kind === 'message') hear({ head: header.head, values: splitEntries(body) });
      else if (header.kind === 'surroundings') adoptSurroundings(header, warn);
      else if (header.kind === 'close') void closeAll().then(() => process.exit());
      else
        void (header.kind === 'load' ? load(body, header.factory, header.setupBytes) : run({ ...header, args: body }));
    }),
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
    warnOfTrouble(`A function left a rejected promise unhandled: ${describe(reason)}`);
    if (loop === undefined) return;
    stray = { reason };
    jobs.unref();
  });
  process.on('beforeExit', () => {
    jobs.ref();
    if (runnerContext.isWaiting || isAborted) return;
    if (stray !== undefined) loop?.failAwaited(stray.reason);
    else if (idle?.itemsRun === host.itemsRun) loop?.failAwaited(new Error(NEVER_SETTLES));
    else idle = { timer: setTimeout(() => jobs.unref(), IDLE_MS).unref(), itemsRun: host.itemsRun };
  });
}

/** The driver gives a warning once for all its workers, and knows whether to make an error of it. */
export function warnFrom(runnerContext: RunnerContext, warning: Warning): void {
  if (runnerContext.isInJob && runnerContext.callContext === undefined)
    runnerContext.say({ kind: 'warning', ...warning });
  else warnHere(warning);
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

/** Whether a frame is half written. */
let isSending = false;

function send(header: FromRunner, body?: readonly Buffer[]): void {
  const usage = processMeter.take();
  if (usage !== undefined) send({ kind: 'used', usage });
  isSending = true;
  try {
    for (const piece of encodeFrame(header, body)) {
      for (let written = 0; written < piece.length; ) written += writeSync(REPORTS_FD, piece, written);
    }
  } catch {
    // The executor is gone, and nobody is left to work for.
    process.kill(process.pid, 'SIGKILL');
  }
  isSending = false;
}
