// Ships a function from a worker, which has no bundler.

import { ShippingError } from '../common/errors.js';
import { type CodeBlob, encodeCode } from '../protocol/archive.js';
import type { Handle } from '../protocol/values/handles.js';
import { BundleOrigin, type LoadedBundle } from './closure/bundle-origin.js';
import { capture } from './closure/capture.js';
import { generateFactory } from './closure/generate.js';
import { type ClosureSnapshot, cachedSnapshot } from './closure-snapshot.js';
import { isModuleFunction, type Shippable } from './from-module.js';
import { nameOf } from './names.js';

export interface NestedShipment {
  /**
   * The captured values, then the code that makes the function from them inside the same bundle, then those of any
   * set-up.
   */
  blob: CodeBlob;
  holds: readonly Handle[];
}

const shipments = new WeakMap<ClosureSnapshot, NestedShipment>();

export function shipNested(fn: Shippable, bundle: LoadedBundle): NestedShipment {
  const take = (): ClosureSnapshot => {
    if (isModuleFunction(fn)) {
      throw new ShippingError(
        `${nameOf(fn)} was named with fromModule() on a worker, which cannot bundle it. Import the function instead.`,
      );
    }
    const origin = new BundleOrigin(bundle);
    const copy = capture(fn, origin);
    const factory = Buffer.from(generateFactory(copy.closure, [...origin.loaders]));
    const blob = encodeCode([
      copy.captured?.entry ?? Buffer.alloc(0),
      factory,
      ...(bundle.setUpWith ? [bundle.setUpWith] : []),
    ]);
    for (const warning of copy.warnings) bundle.warn(warning);
    shipments.set(copy, { blob, holds: copy.captured?.holds ?? [] });
    return copy;
  };
  return shipments.get(cachedSnapshot(fn, take)) as NestedShipment;
}
