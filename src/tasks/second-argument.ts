// Decides what becomes of a function that takes two arguments, where fanray has only the item to give it.
import { warn } from '../protocol/warnings.js';
import type { Shippable } from '../shipping/from-module.js';
import { nameOf } from '../shipping/names.js';
import { currentSession } from './session.js';

/** A function that is written in the call gets the index, as it would from an array's `map`. */
export function wantsIndex(fn: Shippable): boolean {
  const parameter = typeof fn === 'function' && fn.length > 1 ? currentSession().secondParameterOf?.(fn) : undefined;
  if (parameter === undefined || parameter.isInMapCall) return parameter !== undefined;
  warn({
    code: 'FANRAY_MISSING_ARGUMENT',
    place: parameter.place,
    message:
      `${nameOf(fn)} gets one argument from a map, so its parameter \`${parameter.name}\` (${parameter.place}) is ` +
      "undefined. Pass `withIndex: true` to give it the item's index, or `withIndex: false` if that is as you want it.",
  });
  return false;
}

/** A stream's elements have no index, as several instances of a step share them. */
export function checkTakesOne(step: string, fn: Shippable): void {
  const parameter = typeof fn === 'function' && fn.length > 1 ? currentSession().secondParameterOf?.(fn) : undefined;
  if (parameter === undefined) return;
  warn({
    code: 'FANRAY_MISSING_ARGUMENT',
    place: parameter.place,
    message:
      `A stream's ${step} gives its function no index, so the parameter \`${parameter.name}\` (${parameter.place}) is ` +
      'undefined. Number the elements before they enter the stream, or tell them by their content.',
  });
}
