// Warns when an object that shipped code compares with `===` is sent as an item or an argument. The worker gets a copy
// of it, for which that comparison is false.

import { warn } from '../../common/warnings.js';
import type { StandIn } from './to-tree.js';

let compared: WeakMap<object, { name: string; place: string }> | undefined;

export function noteCompared(value: object, name: string, place: string): void {
  compared ??= new WeakMap();
  compared.set(value, { name, place });
}

const check: StandIn = (value) => {
  const found = compared?.get(value as object);
  if (found === undefined) return undefined;
  const message =
    `A shipped function compares something with the object \`${found.name}\` (${found.place}), which is also sent in an item or an ` +
    'argument. That arrives as a copy, so the two are never the same object. Compare a field of theirs, or use strings.';
  warn({ code: 'FANRAY_ITEM_COPIED', place: found.place, message });
  return undefined;
};

/** Gives what the encoder should call for each object of a value, if there is anything to look for. */
export function comparedCheck(): StandIn | undefined {
  return compared && check;
}
