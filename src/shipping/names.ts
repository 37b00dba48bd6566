// Names functions in messages.

import { quote } from '../common/errors.js';
import { isModuleFunction, type Shippable } from './from-module.js';

/** In `const add = remote(() => …)` the function has no name, and goes by its variable's once that has been seen. */
const variableNames = new WeakMap<Shippable, string>();

export function learnName(fn: Shippable, name: string | undefined): void {
  if (name !== undefined) variableNames.set(fn, name);
}

export function plainNameOf(fn: Shippable): string | undefined {
  if (isModuleFunction(fn)) return fn.exportName;
  return typeof fn.name === 'string' && fn.name !== '' ? fn.name : variableNames.get(fn);
}

/** How messages call it, at the start of a sentence. */
export function nameOf(fn: Shippable): string {
  if (isModuleFunction(fn)) return `The export ${quote(fn.exportName)} of ${fn.path}`;
  const name = plainNameOf(fn);
  return name === undefined ? 'The function' : `${quote(name).slice(1, -1)}()`;
}

export function midSentence(name: string): string {
  return name.replace(/^The /, 'the ');
}
