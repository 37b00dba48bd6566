// Warnings, each with a code that docs/troubleshooting.md lists.
import { FanrayError } from './errors.js';

/** Each code stands for a way in which a script may get another answer than its plain loop would. */
export type WarningCode =
  | 'FANRAY_CAPTURED_WRITE'
  | 'FANRAY_SETUP_NOT_REPEATED'
  | 'FANRAY_MODULE_STATE'
  | 'FANRAY_MODULE_ACTION'
  | 'FANRAY_MISSING_ARGUMENT'
  | 'FANRAY_INPUT_CHANGED'
  | 'FANRAY_IGNORED_ARGUMENT'
  | 'FANRAY_STEP_REOPENED'
  | 'FANRAY_STATE_COPIED'
  | 'FANRAY_STREAM_NOT_RUN'
  | 'FANRAY_SELF_CALL'
  | 'FANRAY_MOCK_NOT_SHIPPED'
  | 'FANRAY_ITEM_COPIED'
  | 'FANRAY_ENV_NOT_SENT'
  | 'FANRAY_FILE_NOT_SENT'
  | 'FANRAY_FILE_NOT_RETURNED'
  | 'FANRAY_ARGUMENT_NOT_STORED'
  | 'FANRAY_CLASS_UNKNOWN'
  | 'FANRAY_TASK_NOT_AWAITED'
  | 'FANRAY_JOB_ENVIRONMENT'
  | 'FANRAY_ROWS_GUESSED'
  | 'FANRAY_ROWS_CHANGED'
  | 'FANRAY_ROWS_MIXED'
  | 'FANRAY_TRIALS_LEFT_OUT'
  | 'FANRAY_TRIAL_SCORE'
  | 'FANRAY_CHECKPOINT_SURROUNDINGS';

export interface Warning {
  code: WarningCode;
  message: string;
  /** The place in the source that the warning is about. Without one, the message tells warnings apart. */
  place?: string;
}

export function writeWarning(name: string, place: string): Warning {
  return {
    code: 'FANRAY_CAPTURED_WRITE',
    place: `${place} ${name}`,
    message:
      `A shipped function changes \`${name}\` (${place}), which is declared outside it. Each worker changes its own ` +
      'copy, so neither the script nor all the other items will see that. Return the value and gather the results in ' +
      'the script, or keep shared state in an actor. For what each worker should have its own of, use perWorker().',
  };
}

const given = new Set<string>();

/** `fanray/tune` is a bundle of its own, and must see the setting too. */
const STRICT = Symbol.for('fanray.strict');

export function setStrict(strict: boolean): void {
  Object.defineProperty(process, STRICT, { value: strict, configurable: true });
}

/** What a warning is in strict mode. */
export function errorOf({ code, message }: Warning): FanrayError {
  return Object.assign(new FanrayError(message), { code });
}

/** Gives a warning once for each place. In strict mode it throws every time instead. */
export function warn({ code, message, place = message }: Warning): void {
  if (Reflect.get(process, STRICT)) throw errorOf({ code, message });
  if (given.has(`${code} ${place}`)) return;
  given.add(`${code} ${place}`);
  process.emitWarning(message, { type: 'FanrayWarning', code });
}

/** Reports trouble that fanray has got past, and that changes no answer. Strict mode does not make it an error. */
export function warnOfTrouble(
  message: string,
  code:
    | 'FANRAY_TROUBLE'
    | 'FANRAY_CHECKPOINT_IN_USE'
    | 'FANRAY_ITEMS_WAIT'
    | 'FANRAY_TRIALS_FAILED'
    | 'FANRAY_LIMITS_NOT_SHARED'
    | 'FANRAY_LONG_PAUSE'
    | 'FANRAY_ESTIMATE_UNSURE' = 'FANRAY_TROUBLE',
): void {
  process.emitWarning(message, { type: 'FanrayWarning', code });
}

/** Tells of arguments that a call has no use for. Those that an array's `map` or `forEach` adds do not count. */
export function warnOfExtra(caller: string, args: ArrayLike<unknown>, most: number): void {
  if (args.length <= most || (args.length === 3 && typeof args[1] === 'number' && Array.isArray(args[2]))) return;
  if (Array.from(args).every((arg, at) => at < most || arg === undefined)) return;
  const takes = most === 0 ? 'no argument' : most === 1 ? 'one argument' : `at most ${most} arguments`;
  warn({
    code: 'FANRAY_IGNORED_ARGUMENT',
    message: `${caller}() takes ${takes} here, and ignores the rest of the ${args.length} that it was given.`,
  });
}
