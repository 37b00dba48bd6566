// The main loop of a runner process. It loads a bundle, and runs the assignments that its executor sends.

import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { inspect } from 'node:util';
import { systemClock } from '../common/clock.js';
import { closeAll, closers } from '../common/closing.js';
import { FanrayError, quote } from '../common/errors.js';
import { freeLargeBuffers } from '../common/garbage.js';
import { type Warning, warn as warnHere, warnOfTrouble } from '../common/warnings.js';
import type { LocalHead, Message } from '../protocol/messages.js';
import { processMeter } from '../protocol/usage.js';
import { splitEntries } from '../protocol/values/entries.js';
import { FileWatch } from './file-watch.js';
import type { FunctionLoader } from './function-loader.js';
import { type ItemFunction, ItemLoop, type LoopHost, type RunnerHooks } from './item-loop.js';
import { ReportLogWriter } from './report-log.js';
import {
  ASSIGNMENTS_FD,
  type Assignment,
  encodeFrame,
  type FromRunner,
  frameReader,
  REPORT_LOG_FD,
  REPORTS_FD,
  SPOOL_FD,
  type Surroundings,
  type ToRunner,
} from './runner.js';
import { RunnerContext } from './runner-context.js';
import { captureOutput, flushLogThreads, overlappingItem, watchLogThreads } from './runner-output.js';
import { KEPT_SPOOL_BYTES, Spool, type Spooled } from './spool.js';
import { StallWatch } from './stall-watch.js';

/** Resources that will call back into the code that made them. Idle sockets and streams will not. */
const PENDING_WORK = /^(Timeout|Immediate|ProcessWrap|FSReq)/;

/** A timer that does not hold the process open, as that of `AbortSignal.timeout` does not, may still settle an item. */
const IDLE_MS = 20_000;

const NEVER_SETTLES = `its promise was still pending after ${IDLE_MS / 1000} s with nothing left to run that could settle it`;

export function newRunnerContext(cacheBytes: number): RunnerContext {
  return new RunnerContext(systemClock, sendMessage, cacheBytes);
}

/** `newLoader` is called once, as soon as the executor has said which program this process is for. */
export function serveAssignments(
  context: RunnerContext,
  hooks: RunnerHooks,
  newLoader: (surroundings: Surroundings) => FunctionLoader,
): void {
  captureOutput((fd, bytes) => send({ kind: 'print', fd, item: context.item ?? overlappingItem.getStore() }, [bytes]));
  watchLogThreads();
  const warn = (warning: Warning): void => warnFrom(context, warning);
  // The executor decides when this process ends, so it is told that there is something to close first.
  closers.on('added', () => send({ kind: 'closable' }));
  let loader: FunctionLoader;
  let fn: ItemFunction;
  let loop: ItemLoop | undefined;
  let files: FileWatch | undefined;
  /** New memory costs ten times as much as a copy, so each assignment's arguments go where those of the last were. */
  let argsRoom = Buffer.alloc(0);
  let pendingAtLoad = 0;
  let isTimed = false;
  let isAborted = false;
  let stray: { reason: unknown } | undefined;
  let idle: { timer: NodeJS.Timeout; itemsRun: number } | undefined;
  const host: LoopHost = {
    clock: systemClock,
    context,
    hooks,
    report: ({ outcomes, ...report }) => {
      isSending = true;
      const spooled = spool?.write([outcomes]);
      send({ kind: 'report', ...report, spooled }, spooled ? [] : [outcomes], report.canWait && !spooled);
    },
    hasLeakedHandles: () => countPendingWork() > pendingAtLoad,
    afterItems() {
      loader.checkWrites(warn);
      files?.check(warn);
      return flushLogThreads();
    },
    cpuMs() {
      const { user, system } = process.cpuUsage();
      return (user + system) / 1000;
    },
    onThrown: (thrown) => files?.noteThrown(thrown),
    stalls: new StallWatch(() => isSending || loop?.flushIfInFunction()),
    overlapping: overlappingItem,
    itemsRun: 0,
  };

  async function load(body: Buffer, factory: string | undefined, setupBytes: number | undefined): Promise<void> {
    try {
      const at = body.length - (setupBytes ?? 0);
      fn = await loader.load(body.subarray(0, at), factory, setupBytes === undefined ? undefined : body.subarray(at));
      context.constants = loader.constants;
      if (typeof fn !== 'function') throw new TypeError(`it is ${describe(fn)}, not a function`);
      if (host.itemsRun === 0) pendingAtLoad = countPendingWork();
      send({ kind: 'loaded' });
    } catch (error) {
      send({ kind: 'failed', message: error instanceof FanrayError ? error.message : describe(error) });
    }
  }

  async function run(assignment: Assignment): Promise<void> {
    reportLog?.rewind();
    loop = new ItemLoop(fn, assignment, host);
    // Once the pipe no longer holds the process open, `beforeExit` shows that an item waits for something that cannot
    // happen.
    isTimed = assignment.options.timeoutMs !== undefined;
    if (!isTimed) pipe.unref();
    await loop.run();
    overlappingItem.disable();
    if (isAborted) process.kill(process.pid, 'SIGKILL');
    clearTimeout(idle?.timer);
    loop = undefined;
    stray = undefined;
    idle = undefined;
    pipe.ref();
    // Only a stack watches files, and only there is memory short. By the next turn nothing holds the arguments.
    if (files !== undefined) systemClock.defer(() => void freeLargeBuffers());
  }

  function argsOf(spooled: Spooled | undefined, body: Buffer): Buffer {
    spool?.rewind();
    if (spool === undefined || spooled === undefined) return body;
    const [, length] = spooled;
    if (length > KEPT_SPOOL_BYTES) return spool.read(spooled, Buffer.allocUnsafe(length));
    if (length > argsRoom.length) argsRoom = Buffer.allocUnsafe(Math.min(2 * length, KEPT_SPOOL_BYTES));
    return spool.read(spooled, argsRoom);
  }

  function receive(message: Message): void {
    const head = message.head as LocalHead;
    if (head.kind === 'abort') {
      isAborted = true;
      loop?.halt();
      context.abort(head.cause);
      return;
    }
    context.receive(message);
    // A reply is progress, so the time for which an item may be idle starts again.
    clearTimeout(idle?.timer);
    idle = undefined;
    if (loop !== undefined && !isTimed) pipe.unref();
  }

  const pipe = new Socket({ fd: ASSIGNMENTS_FD, readable: true, writable: false });
  pipe.on(
    'data',
    frameReader<ToRunner>((header, body) => {
      if (header.kind === 'message') receive({ head: header.head, values: splitEntries(body) });
      else if (header.kind === 'surroundings') {
        adoptSurroundings(header, warn);
        loader = newLoader(header);
        if (header.hasSpool) spool = new Spool(SPOOL_FD);
        if (header.hasReportLog) reportLog = new ReportLogWriter(REPORT_LOG_FD);
        if (header.standIn !== undefined) files = new FileWatch(header.standIn);
      } else if (header.kind === 'close') void closeAll().then(() => process.exit());
      else if (header.kind === 'load') void load(body, header.factory, header.setupBytes);
      else void run({ ...header, args: [argsOf(header.spooled, body)] });
    }),
  );
  // The executor is gone. If that was inside a script that called `process.exit`, nothing has been closed yet.
  pipe
    .on('error', () => {})
    .on('close', () => {
      isOrphan = true;
      loop?.halt();
      void closeAll().then(() => process.exit());
    });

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
    pipe.unref();
  });
  process.on('beforeExit', () => {
    pipe.ref();
    if (context.isWaiting || isAborted) return;
    if (stray !== undefined) loop?.failAwaited(stray.reason);
    else if (idle?.itemsRun === host.itemsRun) loop?.failAwaited(new Error(NEVER_SETTLES));
    else idle = { timer: setTimeout(() => pipe.unref(), IDLE_MS).unref(), itemsRun: host.itemsRun };
  });
}

/** Sends a warning to the driver, which gives it once for all its workers and knows whether to make an error of it. */
export function warnFrom(context: RunnerContext, warning: Warning): void {
  if (context.hasAssignment && context.callContext === undefined) context.notify({ kind: 'warning', ...warning });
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

let isOrphan = false;

let spool: Spool | undefined;

let reportLog: ReportLogWriter | undefined;

let frameCount = 0;

/** An actor's assignment never ends, and so its messages may fill only a part of the spool. */
function sendMessage({ head, values }: Message): void {
  isSending = true;
  const spooled = spool?.write(values, KEPT_SPOOL_BYTES);
  send({ kind: 'message', head, spooled }, spooled ? [] : values);
}

function send(header: FromRunner, body?: readonly Buffer[], canWait = false): void {
  if (isOrphan) return;
  const usage = processMeter.take();
  if (usage !== undefined) send({ kind: 'used', usage });
  isSending = true;
  try {
    const frame = encodeFrame({ nth: frameCount++, ...header }, body);
    for (const piece of canWait && reportLog?.write(frame) ? [] : frame) {
      for (let written = 0; written < piece.length; ) written += writeSync(REPORTS_FD, piece, written);
    }
  } catch {
    // The executor is gone, and nobody is left to work for.
    process.kill(process.pid, 'SIGKILL');
  }
  isSending = false;
}

/** Makes this process look like the script's own to the code that it runs. */
function adoptSurroundings({ argv, withheld = [] }: Surroundings, warn: (warning: Warning) => void): void {
  if (argv !== undefined)
    process.argv.splice(1, Number.POSITIVE_INFINITY, argv[0] || (process.argv[1] as string), ...argv.slice(1));
  const missing = new Set<unknown>(withheld.filter((name) => process.env[name] === undefined));
  if (missing.size === 0) return;
  process.env = new Proxy(process.env, {
    get(env, name) {
      if (missing.delete(name) && env[name as string] === undefined) warn(notSent(name as string));
      return env[name as string];
    },
    // The real object accepts only a plain assignment.
    set: (env, name, value) => Reflect.set(env, name, value),
  });
}

function notSent(name: string): Warning {
  return {
    code: 'FANRAY_ENV_NOT_SENT',
    message:
      `Code on a worker read the environment variable ${quote(name)}, which the script has and the stack has not. ` +
      "Only the variables that your own code names are sent. Name this one in the option `env`, with the script's " +
      'value to send it, or as `undefined` to leave it out.',
  };
}
