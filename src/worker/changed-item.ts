// A function that returns nothing and changes its item has most likely been written to fill in the script's objects.

import type { Warning } from '../common/warnings.js';
import type { Calling } from '../protocol/events.js';
import { SHAPE_LIMIT, shapeOf } from '../protocol/shape.js';
import { Stored } from '../protocol/values/handles.js';

/** `arg` is what the function was given, as it is now. `readAgain` gives it as it was sent. */
export function changedItemWarning(calling: Calling, arg: unknown, readAgain: () => unknown): Warning | undefined {
  const item = calling === 'indexed' ? (arg as unknown[] | undefined)?.[0] : arg;
  if (calling === 'task' || typeof item !== 'object' || item === null || item instanceof Stored) return undefined;
  if (leavesOf(arg) === leavesOf(readAgain())) return undefined;
  const message =
    "A function changed its item and returned nothing. It has only a copy, so the script's own is as it was. Return the item, and use the map's results.";
  return { code: 'FANRAY_ITEM_COPIED', message };
}

function leavesOf(value: unknown): string {
  return JSON.stringify([...shapeOf(value, SHAPE_LIMIT).leaves]);
}
