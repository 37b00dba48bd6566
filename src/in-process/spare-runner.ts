// Starts a script's first runner ahead, so that Node starts up on another core while the script's function is read and
// storage is opened. The program is not known yet, so the command is a guess, and a wrong guess is never used.

import { availableParallelism, tmpdir } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { systemClock } from '../common/clock.js';
import { snapshotEnvironment } from '../common/environment.js';
import { otherRuntime } from '../common/platform.js';
import { localRunnerScript } from '../runtime/package-files.js';
import { findWorkingFolder, importConditions } from '../shipping/surroundings.js';
import { localRunnerSettings, runnerArgs } from '../worker/runner-pool.js';
import { type NodeCommand, RunnerProcess } from '../worker/runner-process.js';
import { openUnnamedFile } from '../worker/spool.js';

/** A call that has no items, or that fails before it sends any, never asks for its runner. */
const SPARE_LIFE_MS = 5000;

interface Spare {
  command: NodeCommand;
  folderId: string;
  runner: RunnerProcess;
  stopTimer(): void;
}

let spare: Spare | undefined;

export function startSpareRunner(): void {
  const folder = findWorkingFolder();
  if (spare !== undefined || folder === undefined || availableParallelism() < 2 || otherRuntime() !== undefined) return;
  const args = runnerArgs(localRunnerSettings(localRunnerScript()), importConditions());
  const command = { args, cwd: folder.path, env: { ...snapshotEnvironment() } };
  const spoolFd = openUnnamedFile(tmpdir());
  if (spoolFd === undefined) return;
  try {
    const runner = new RunnerProcess({ ...command, spoolFd, logFd: openUnnamedFile(tmpdir()), isBackground: true });
    spare = { command, folderId: folder.id, runner, stopTimer: systemClock.after(SPARE_LIFE_MS, endSpareRunner, true) };
  } catch {
    // The executor will start a runner itself, and report it if that fails too.
  }
}

/** Gives the spare runner if it is the very process that `command` would start now. Otherwise that runner is ended. */
export function takeSpareRunner(command: NodeCommand, folderId: string | undefined): RunnerProcess | undefined {
  if (!spare?.runner.alive || spare.folderId !== folderId || !isDeepStrictEqual(spare.command, command)) {
    endSpareRunner();
    return undefined;
  }
  const { runner, stopTimer } = spare;
  stopTimer();
  spare = undefined;
  return runner;
}

export function endSpareRunner(): void {
  spare?.stopTimer();
  spare?.runner.kill();
  spare = undefined;
}
