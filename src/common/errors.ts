// The public error classes, and helpers for writing messages.

import { inspect, types } from 'node:util';

const KIND = Symbol.for('fanray.errorKind');

function brand(errorClass: { prototype: object }, name: string): void {
  Object.defineProperty(errorClass.prototype, KIND, { value: name });
  Object.defineProperty(errorClass.prototype, 'name', { value: name, writable: true, configurable: true });
}

function ownKind(prototype: object): unknown {
  return Object.getOwnPropertyDescriptor(prototype, KIND)?.value;
}

/** The base of every error that fanray raises. `instanceof` holds across copies of the library. */
export class FanrayError extends Error {
  static {
    brand(FanrayError, 'FanrayError');
  }

  /** Also recognizes an error that another copy of the library made. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (typeof value !== 'object' || value === null) return false;
    // biome-ignore lint/complexity/noThisInStatic: `this` is the subclass on the right of `instanceof`.
    const wanted = this.prototype;
    const kind = ownKind(wanted);
    for (let link = Object.getPrototypeOf(value); link !== null; link = Object.getPrototypeOf(link)) {
      if (link === wanted || (kind !== undefined && ownKind(link) === kind)) return true;
    }
    return false;
  }
}

/** What a {@link TaskError} knows about the item that failed. */
export interface TaskErrorDetails {
  /** The item's position in the map's input. */
  index?: number;
  /** The item's argument. */
  arg?: unknown;
  /** How many attempts were charged to the item. Default: 0. */
  attempts?: number;
  /** What the function threw. */
  cause?: unknown;
}

/** An item or a task failed. `cause` is what its function threw. */
export class TaskError extends FanrayError {
  static {
    brand(TaskError, 'TaskError');
  }

  /** The item's position in the map's input. */
  readonly index: number | undefined;
  /** The item's argument. */
  readonly arg: unknown;
  /** How many attempts were charged to the item. */
  readonly attempts: number;

  constructor(message: string, details: TaskErrorDetails = {}) {
    super(message, 'cause' in details ? { cause: details.cause } : undefined);
    this.index = details.index;
    this.arg = details.arg;
    this.attempts = details.attempts ?? 0;
  }

  /** What `JSON.stringify` writes, so that a file of failures says why each item failed. */
  toJSON(): { name: string; message: string; index?: number; arg: unknown; attempts: number; cause: unknown } {
    const { name, message, index, arg, attempts, cause } = this;
    return { name, message, index, arg: forJson(arg, []), attempts, cause: forJson(cause, []) };
  }
}

/** An item ran past `timeoutMs`, or past the Lambda function's own timeout. */
export class TaskTimeoutError extends TaskError {
  /** This is never set. It lets TypeScript tell the class from its siblings after `instanceof`. */
  declare protected readonly isTimeout: true;

  static {
    brand(TaskTimeoutError, 'TaskTimeoutError');
  }
}

/** The process that ran an item died, on every attempt that `crashRetries` allowed. */
export class WorkerCrashedError extends TaskError {
  /** This is never set. It lets TypeScript tell the class from its siblings after `instanceof`. */
  declare protected readonly isCrash: true;

  static {
    brand(WorkerCrashedError, 'WorkerCrashedError');
  }
}

/** Work was cancelled before it finished. */
export class TaskCancelledError extends TaskError {
  /** This is never set. It lets TypeScript tell the class from its siblings after `instanceof`. */
  declare protected readonly isCancellation: true;

  static {
    brand(TaskCancelledError, 'TaskCancelledError');
  }
}

/** An actor is dead, or died in the middle of this call. The message gives the reason. */
export class ActorDiedError extends TaskError {
  /** This is never set. It lets TypeScript tell the class from its siblings after `instanceof`. */
  declare protected readonly isActorsDeath: true;

  static {
    brand(ActorDiedError, 'ActorDiedError');
  }
}

/** A value cannot travel to or from a worker unchanged. The message gives its path. */
export class SerializationError extends FanrayError {
  static {
    brand(SerializationError, 'SerializationError');
  }
}

/** A function cannot be sent to workers, or failed to load there. */
export class ShippingError extends FanrayError {
  static {
    brand(ShippingError, 'ShippingError');
  }
}

/** A checkpoint cannot be used: other code made it, or a newer fanray did. */
export class CheckpointError extends FanrayError {
  static {
    brand(CheckpointError, 'CheckpointError');
  }
}

/** The stack, or the local folder, cannot be reached or used. */
export class BackendError extends FanrayError {
  static {
    brand(BackendError, 'BackendError');
  }
}

/** More work could have taken the estimated cost past `maxCostUsd`. What a checkpoint holds is kept. */
export class BudgetExceededError extends FanrayError {
  static {
    brand(BudgetExceededError, 'BudgetExceededError');
  }
}

/** `get` gave up waiting. The work goes on. */
export class GetTimeoutError extends FanrayError {
  static {
    brand(GetTimeoutError, 'GetTimeoutError');
  }
}

/**
 * Throw this when a service asks you to wait. The item is tried again without using up `retries`, and nothing of its key
 * starts until then. With no keys in `limits`, nothing of the call does.
 *
 * @example
 * ```ts
 * await map(async (url) => {
 *   const response = await fetch(url);
 *   if (response.status === 429) throw new RetryLater({ afterMs: 5000 });
 *   return response.text();
 * }, urls);
 * ```
 */
export class RetryLater extends FanrayError {
  static {
    brand(RetryLater, 'RetryLater');
  }

  /** How long to wait. Without it, the call slows down and recovers by degrees. */
  readonly afterMs: number | undefined;

  constructor(options: { afterMs?: number; cause?: unknown } = {}) {
    const { afterMs, cause, ...others } = Object(options) as typeof options;
    // A header that is missing or cannot be read gives NaN, and a date in the past a negative time.
    const isKnown = typeof afterMs === 'number' && !Number.isNaN(afterMs);
    if (
      typeof options !== 'object' ||
      Object.keys(others).length > 0 ||
      (!isKnown && typeof (afterMs ?? 0) !== 'number')
    )
      throw new TypeError(
        'RetryLater takes { afterMs }, with a number of milliseconds. The header Retry-After is text, in seconds.',
      );
    super(
      isKnown ? `Asked to try again in ${Math.max(0, afterMs)} ms` : 'Asked to try again later',
      cause === undefined ? {} : { cause },
    );
    this.afterMs = isKnown ? Math.max(0, afterMs) : undefined;
  }
}

/** JSON leaves out an error's name and message, and throws on a cycle or a BigInt. */
function forJson(value: unknown, outer: readonly unknown[]): unknown {
  if (typeof value === 'bigint') return String(value);
  if (typeof value !== 'object' || value === null || 'toJSON' in value) return value;
  if (outer.includes(value)) return '[circular]';
  const inner = (part: unknown): unknown => forJson(part, [...outer, value]);
  if (Array.isArray(value)) return value.map(inner);
  const { name, message, cause } = value as Error;
  const fields = types.isNativeError(value) ? { name, message, cause, ...(value as object) } : value;
  return Object.fromEntries(Object.entries(fields).map(([key, part]) => [key, inner(part)]));
}

/** Describes anything that can be thrown, without throwing itself. */
export function describeThrown(thrown: unknown): string {
  try {
    if (typeof thrown !== 'object' || thrown === null) return String(thrown);
    const { name, message } = thrown as { name?: unknown; message?: unknown };
    if (typeof message !== 'string')
      return inspect(thrown, { maxArrayLength: 10, maxStringLength: 500, breakLength: Number.POSITIVE_INFINITY });
    return typeof name === 'string' && name !== 'Error' ? `${name}: ${message}` : message;
  } catch {
    return 'an object that cannot be printed';
  }
}

/** Quotes a user's text so that it stays text in a terminal: no control or direction characters get through. */
export function quote(text: string): string {
  return JSON.stringify(text).replace(
    /[\u007f-\u009f\u202a-\u202e\u2066-\u2069]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
