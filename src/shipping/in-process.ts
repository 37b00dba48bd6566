// Stands in for shipping where functions run in the script's own process: code is then only a function's id.

import { randomUUID } from 'node:crypto';
import { warn } from '../common/warnings.js';
import { type Code, type CodeBlob, encodeCode, type Identity } from '../protocol/archive.js';
import type { Shippable } from './from-module.js';
import { nameOf } from './names.js';
import { type Shipment, type ShippingOptions, shipSnapshot, snapshotInScript } from './ship.js';
import { wrapperSpecOf } from './wrapper-spec.js';

const ids = new WeakMap<Shippable, CodeBlob>();
const functions = new Map<string, Shippable>();

/** The blob's hash is the function's id, which no other process has. */
export function registerFunction(fn: Shippable): CodeBlob {
  const blob = ids.get(fn) ?? encodeCode([Buffer.from(randomUUID())]);
  ids.set(fn, blob);
  functions.set(blob.hash, fn);
  return blob;
}

export function functionById(id: string | undefined): Shippable | undefined {
  return functions.get(id as string);
}

/** A checkpoint and an actor outlive the process, so for them the function is also shipped, if it can be. */
export function keepInProcess(fn: Shippable, options: ShippingOptions): Shipment {
  const name = nameOf(fn);
  const inProcess = registerFunction(fn).hash;
  if (Object.keys(options.env ?? {}).length > 0) {
    const message = `${name} runs in process, where the option \`env\` is ignored. Set process.env in the test.`;
    warn({ code: 'FANRAY_IGNORED_ARGUMENT', message });
  }
  const isActor = wrapperSpecOf(fn)?.maker === 'served';
  const real = isActor || options.checkpoint !== undefined ? tryToShip(fn, options, isActor) : undefined;
  const program = { archives: [], root: process.cwd(), cwd: '.', env: {}, inProcess };
  const files = [...(options.include ?? []), ...(options.external ?? [])];
  const bare: Code & Identity = { name, program, blobs: [], files, id: `in-process:${inProcess}` };
  return async (machine, library) => {
    const shipped = await real?.(machine, library).catch(() => undefined);
    if (shipped === undefined) return bare;
    // Results that mocks may have made are not for a run on workers to replay.
    if (!isActor) return { ...bare, id: `in-process:${shipped.id}`, surroundings: shipped.surroundings };
    return { ...shipped, program: { ...shipped.program, inProcess } };
  };
}

function tryToShip(fn: Shippable, options: ShippingOptions, isActor: boolean): Shipment | undefined {
  try {
    const copy = snapshotInScript(fn, options);
    // In process its writes reach the script's variables, and the next call must still count as the same code.
    const writes = !isActor && copy.warnings.some(({ code }) => code === 'FANRAY_CAPTURED_WRITE');
    return shipSnapshot({ ...copy, warnings: [], captured: writes ? undefined : copy.captured }, options);
  } catch {
    // A mock cannot be shipped, and need not be.
    return undefined;
  }
}
