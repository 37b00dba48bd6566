// Finds out whether a function expects a second argument, as a callback of `Array.prototype.map` may.
import { withInspector } from './closure/inspector.js';
import { findUsersFunction } from './closure/loaded-scripts.js';
import { calleeName, isClass } from './closure/syntax.js';
import type { SecondParameter, Shippable } from './from-module.js';

/** Gives nothing unless the function is the user's own, and uses a second parameter that has no default. */
export function secondParameterOf(fn: Shippable): SecondParameter | undefined {
  if (typeof fn !== 'function' || fn.length < 2) return undefined;
  return withInspector((inspector) => {
    const found = findUsersFunction(inspector, fn);
    if (found === undefined) return undefined;
    const { script, located } = found;
    const { node, ancestors } = located;
    const [second, third] = (isClass(node) ? [] : node.params.slice(1)).map((parameter) =>
      parameter.type === 'AssignmentPattern' || script.variable(parameter)?.references.length === 0
        ? undefined
        : parameter,
    );
    const parameter = second ?? third;
    if (parameter === undefined) return undefined;
    return {
      name: script.textOf(parameter),
      place: script.placeOf(parameter),
      isInMapCall: /map|submit|estimate/i.test(calleeName(ancestors.at(-1)) ?? ''),
      third: third && script.textOf(third),
    };
  });
}
