// Keeps an executor's programs unpacked and their runners warm.

import { existsSync, mkdtempSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { availableParallelism, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { fetchPayload } from '../backends/payloads.js';
import type { Blobs } from '../backends/ports.js';
import { sleep, systemClock } from '../common/clock.js';
import type { Variables } from '../common/environment.js';
import { newOwnedFolder } from '../common/owned-folders.js';
import { launching } from '../common/process.js';
import { cleanUpAfterExit } from '../common/watchdog.js';
import { codeBlobKey } from '../protocol/addresses.js';
import { decodeCode } from '../protocol/archive.js';
import { lengthOf } from '../protocol/blob.js';
import type { Program } from '../protocol/events.js';
import { type Logs, STDOUT } from '../protocol/printed.js';
import { processMeter } from '../protocol/usage.js';
import { logEcho } from './log-echo.js';
import { type FetchCode, type Unpacked, unpack } from './program-files.js';
import { LoadFailure, type Runner, type RunnerRequest, type Runners } from './runner.js';
import { type NodeCommand, RunnerProcess } from './runner-process.js';
import { openUnnamedFile } from './spool.js';

export interface RunnerSettings {
  runnerScript: string;
  /** Whether the driver's files are on this machine, so that a function can use them where they lie. */
  isBesideDriver: boolean;
  /** How much of large values a runner keeps. */
  cacheBytes: number;
  /** The limit of a runner's JavaScript heap, where Node's own would be wrong. */
  heapMb?: number;
}

export interface PoolSettings extends RunnerSettings {
  blobs: Blobs;
  /** The most programs to keep warm. */
  capacity: number;
  /** Whether what runners print also goes to this process's own output, where the platform keeps it. */
  echoes?: boolean;
  readSecrets?(): Promise<Variables>;
  /** What runners inherit, if that is not this process's own. It is the same object for as long as it is unchanged. */
  environment?(): NodeJS.ProcessEnv;
  /** Whether the pool is in the script's own process, which an idle runner must not keep alive. */
  isInDriver?: boolean;
  /** Gives a runner that was started ahead with just this command, in the working folder of this id. */
  takeSpare?(command: NodeCommand, folderId: string | undefined): RunnerProcess | undefined;
}

export function localRunnerSettings(runnerScript: string): RunnerSettings {
  return { runnerScript, isBesideDriver: true, cacheBytes: 256 * 2 ** 20 };
}

export function localPoolSettings(blobs: Blobs, runnerScript: string): PoolSettings {
  // A script that takes turns among more functions than this starts a process at each call. An idle one takes about 50 MB.
  const capacity = Math.max(4, Math.min(16, Math.floor(totalmem() / availableParallelism() / (256 * 2 ** 20))));
  return { ...localRunnerSettings(runnerScript), blobs, capacity };
}

/** Node's arguments that start a runner. `conditions` are those by which its imports are resolved. */
export function runnerArgs(settings: RunnerSettings, conditions: readonly string[]): string[] {
  const { runnerScript, isBesideDriver, heapMb, cacheBytes } = settings;
  return [
    '--enable-source-maps',
    ...conditions.map((name) => `--conditions=${name}`),
    ...(heapMb === undefined ? [] : [`--max-old-space-size=${heapMb}`]),
    ...(isBesideDriver ? launching(runnerScript) : [runnerScript]),
    String(cacheBytes),
  ];
}

/** Lambda gives 512 MB of disk, which the next program and the functions themselves also need. */
const KEPT_DISK_BYTES = 64 * 2 ** 20;
const KEPT_CAPTURED_BYTES = 32 * 2 ** 20;

/** A secret that is rotated reaches new batches within this time. */
const SECRETS_LIFE_MS = 300_000;

interface Warm extends Unpacked {
  dir: string;
  unwatch(): void;
  idle?: RunnerProcess;
}

/** The unpacked programs and warm runners of one executor, which runs one batch at a time. */
export class RunnerPool implements Runners {
  readonly #settings: PoolSettings;
  /** From the least recently used to the most. */
  readonly #programs = new Map<string, Warm>();
  readonly #homes = new WeakMap<Runner, Warm>();
  #environment = process.env;
  #secrets: { variables: Variables; date: number } | undefined;
  #captured: { hash: string; values: Buffer[] } | undefined;

  constructor(settings: PoolSettings) {
    this.#settings = settings;
  }

  async acquire(request: RunnerRequest, stop: AbortSignal): Promise<Runner> {
    const { program, captured, capturedPayload, attempt, keyOf = codeBlobKey, logs } = request;
    if (program.archives.length === 0)
      throw new LoadFailure('it was made under `inProcess` and could not be shipped, so it ended with that process');
    const startedAt = systemClock.now();
    const [toStdout, toStderr] = [this.#copierTo('stdout', logs), this.#copierTo('stderr', logs)];
    const onPrint: RunnerRequest['onPrint'] = (fd, item, bytes) => {
      (fd === STDOUT ? toStdout : toStderr)?.(bytes);
      if (logs === true) request.onPrint(fd, item, bytes);
    };
    const { blobs } = this.#settings;
    const fetch: FetchCode = (hash) =>
      fetchPayload(blobs, (hash === captured && capturedPayload) || { key: keyOf(hash) });
    this.#refreshEnvironment();
    await this.#refreshSecrets();
    const warm = await this.#unpacked(program, fetch);
    const { idle } = warm;
    const madeFor = captured && (program.poolId ?? attempt.execution.id);
    if (idle?.alive && idle.madeFor === madeFor) {
      warm.idle = undefined;
      idle.onPrint = onPrint;
      return idle;
    }
    const values = captured === undefined ? [] : await this.#capturedValues(captured, fetch);
    warm.idle = undefined;
    const load = async (runner: RunnerProcess): Promise<Runner> => {
      runner.onPrint = onPrint;
      await runner.load(values, stop);
      if (runner !== idle) request.onCold?.(systemClock.now() - startedAt);
      runner.madeFor = madeFor;
      this.#homes.set(runner, warm);
      return runner;
    };
    // What an earlier item left behind can kill a warm runner, and says nothing about this code.
    const reloaded = idle?.alive ? await load(idle).catch(() => undefined) : undefined;
    return reloaded ?? load(this.#spawn(program, warm));
  }

  release(runner: Runner): void {
    (this.#homes.get(runner) as Warm).idle = runner as RunnerProcess;
  }

  retireClosable(): void {
    this.#retire(({ isClosable }) => isClosable);
  }

  drain(): Promise<void> {
    return sleep(systemClock);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#programs.keys()].map((key) => this.#evict(key)));
  }

  #retire(isChosen: (idle: RunnerProcess) => boolean = () => true): void {
    for (const warm of this.#programs.values()) {
      if (warm.idle === undefined || !isChosen(warm.idle)) continue;
      void warm.idle.end();
      warm.idle = undefined;
    }
  }

  /** Idle runners end when the environment changes, because a module may have read the old one as it loaded. */
  #refreshEnvironment(): void {
    const environment = this.#settings.environment?.() ?? process.env;
    if (environment !== this.#environment) this.#retire();
    this.#environment = environment;
  }

  async #refreshSecrets(): Promise<void> {
    const { readSecrets } = this.#settings;
    if (readSecrets === undefined || systemClock.date() - (this.#secrets?.date ?? 0) < SECRETS_LIFE_MS) return;
    const variables = await readSecrets();
    if (!isDeepStrictEqual(variables, this.#secrets?.variables)) this.#retire();
    this.#secrets = { variables, date: systemClock.date() };
  }

  #copierTo(output: 'stdout' | 'stderr', logs: Logs): ((bytes: Buffer) => unknown) | undefined {
    const write = (bytes: Buffer): unknown => process[output].write(bytes);
    if (this.#settings.echoes) return logEcho(systemClock, logs !== 'inherit', write);
    return logs === 'inherit' ? write : undefined;
  }

  async #capturedValues(hash: string, fetch: FetchCode): Promise<Buffer[]> {
    if (this.#captured?.hash === hash) return this.#captured.values;
    const values = decodeCode(await fetch(hash), hash);
    this.#captured = lengthOf(values) > KEPT_CAPTURED_BYTES ? undefined : { hash, values };
    return values;
  }

  async #unpacked(program: Program, fetch: FetchCode): Promise<Warm> {
    const key = JSON.stringify(program);
    const known = this.#programs.get(key);
    // A temporary folder may be emptied under a process that lives long.
    if (known !== undefined && !existsSync(known.bundlePath)) await this.#evict(key);
    let warm = this.#programs.get(key);
    this.#programs.delete(key);
    if (warm === undefined) {
      await this.#makeRoom();
      const dir = newOwnedFolder();
      const unwatch = cleanUpAfterExit({ folder: dir });
      try {
        warm = { dir, unwatch, ...(await unpack(program, fetch, dir)) };
      } catch (error) {
        await rm(dir, { recursive: true, force: true }).finally(unwatch);
        throw error;
      }
    }
    this.#programs.set(key, warm);
    return warm;
  }

  async #makeRoom(): Promise<void> {
    for (const key of [...this.#programs.keys()]) {
      const bytes = [...this.#programs.values()].reduce((sum, warm) => sum + warm.bytes, 0);
      if (this.#programs.size < this.#settings.capacity && bytes <= KEPT_DISK_BYTES) return;
      await this.#evict(key);
    }
  }

  async #evict(key: string): Promise<void> {
    const { idle, dir, unwatch } = this.#programs.get(key) as Warm;
    this.#programs.delete(key);
    await idle?.end();
    await rm(dir, { recursive: true, force: true, maxRetries: 3 }).finally(unwatch);
  }

  #spawn(program: Program, warm: Warm): RunnerProcess {
    const { isBesideDriver, isInDriver, takeSpare } = this.#settings;
    const driverCwd = program.workingFolder?.path ?? resolve(program.root, program.cwd);
    // On the driver's machine the script may want a temporary file that its function has made.
    const tempFolder = isBesideDriver ? undefined : mkdtempSync(join(warm.dir, '.tmp-'));
    const temp = tempFolder && { TMPDIR: tempFolder, TEMP: tempFolder };
    const variables = Object.entries({ ...this.#environment, ...temp, ...this.#secrets?.variables, ...program.env });
    const command: NodeCommand = {
      args: runnerArgs(this.#settings, program.conditions ?? []),
      cwd: isBesideDriver && existsSync(driverCwd) ? driverCwd : warm.cwd,
      env: Object.fromEntries(variables.filter(([, text]) => text !== null)) as NodeJS.ProcessEnv,
    };
    const runner =
      takeSpare?.(command, program.workingFolder?.id) ??
      new RunnerProcess({
        ...command,
        tempFolder,
        // On Lambda the temporary disk is small, and an executor has nothing else to do than read the pipe.
        spoolFd: isBesideDriver ? openUnnamedFile(warm.dir) : undefined,
        logFd: openUnnamedFile(warm.dir),
        meter: isBesideDriver ? undefined : processMeter,
        isBackground: isInDriver,
      });
    runner.begin({
      bundlePath: warm.bundlePath,
      root: isBesideDriver ? program.root : warm.root,
      argv: program.argv,
      withheld: program.withheld,
      standIn: isBesideDriver ? undefined : warm.dir,
    });
    return runner;
  }
}
