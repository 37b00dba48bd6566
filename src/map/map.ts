import { systemClock } from '../protocol/clock.js';
import type { TaskError } from '../protocol/errors.js';
import { checkValue, show } from '../runtime/option-rules.js';
import { entryPoints } from '../runtime/package-files.js';
import { currentRuntime } from '../runtime/runtime.js';
import { isModuleFunction, type ModuleFunction } from '../shipping/from-module.js';
import { prepareShipment } from '../shipping/ship.js';
import { type CheckpointInfo, readCheckpoints, removeCheckpoint } from './checkpoint/heads.js';
import type { Source } from './intake.js';
import { MapCall } from './map-call.js';
import { aCheckpointName, checkMapOptions, type MapOptions } from './options.js';
import { gatherResults, iterateResults, type MapIterable } from './results.js';

/** A function of one argument, or a module's export that is one. */
export type Mappable<Arg, Result> = ((arg: Arg) => Result) | ModuleFunction<(arg: Arg) => Result>;

/** What a map yields for each item. An option that is only known to be a boolean gives both forms. */
export type MapResult<Arg, Result, WithArgs extends boolean, Safe extends boolean> = WithArgs extends true
  ? [arg: Arg, result: Awaited<Result> | (Safe extends true ? TaskError : never)]
  : Awaited<Result> | (Safe extends true ? TaskError : never);

/** Runs `fn` on every item of `input` in parallel, and resolves to the results. */
export async function map<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: Mappable<Arg, Result>,
  input: Iterable<Arg> | AsyncIterable<Arg>,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): Promise<MapResult<Arg, Result, NoInfer<WithArgs>, NoInfer<Safe>>[]> {
  return gatherResults(createCall('map', fn, input, options), systemClock);
}

/** Runs `fn` on the items of `input` in parallel, and yields the results. Nothing starts until the first is asked for. */
export function imap<Arg, Result, WithArgs extends boolean = false, Safe extends boolean = false>(
  fn: Mappable<Arg, Result>,
  input: Iterable<Arg> | AsyncIterable<Arg>,
  options?: MapOptions & { withArgs?: WithArgs; safeExceptions?: Safe },
): MapIterable<MapResult<Arg, Result, NoInfer<WithArgs>, NoInfer<Safe>>> {
  return iterateResults(createCall('imap', fn, input, options), systemClock);
}

/** The checkpoints of the current backend, by name. */
export async function listCheckpoints(): Promise<CheckpointInfo[]> {
  return readCheckpoints(await currentRuntime().engine());
}

/** Deletes a checkpoint and its results. Resolves to whether there was one. */
export async function deleteCheckpoint(name: string): Promise<boolean> {
  checkValue('deleteCheckpoint: the name', name, aCheckpointName);
  const runtime = currentRuntime();
  await runtime.settled(name);
  return removeCheckpoint(await runtime.engine(), name);
}

function createCall(caller: string, fn: unknown, input: unknown, given: MapOptions = {}): MapCall {
  if (typeof fn !== 'function' && !isModuleFunction(fn)) {
    throw new TypeError(`${caller}(fn, input): fn must be a function or come from fromModule(), but is ${show(fn)}.`);
  }
  if (!isSource(input)) {
    const hint = input instanceof Promise ? ' Await it first.' : '';
    throw new TypeError(
      `${caller}(fn, input): input must be iterable or async iterable, but is ${show(input)}.${hint}`,
    );
  }
  checkMapOptions(caller, given);
  const options = { ...given };
  const ship = prepareShipment(fn as Mappable<never, unknown>, options);
  return new MapCall({
    clock: systemClock,
    host: currentRuntime,
    ship: ({ backend }) => ship(backend.machine, entryPoints()),
    source: input,
    options,
  });
}

function isSource(input: unknown): input is Source {
  const iterable = Object(input);
  return typeof (iterable[Symbol.asyncIterator] ?? iterable[Symbol.iterator]) === 'function';
}
