import { createRequire } from 'node:module';

/**
 * Loads a dependency when it is first needed, as Node itself would, whatever loader or test runner has loaded fanray.
 * A global `document`, as jsdom sets, is hidden meanwhile, since lmdb takes it for a sign of a browser.
 */
export function loadPackage<Exports>(name: string): Exports {
  const document = Object.getOwnPropertyDescriptor(globalThis, 'document');
  const isHidden = document !== undefined && Reflect.deleteProperty(globalThis, 'document');
  try {
    return createRequire(import.meta.url)(name);
  } finally {
    if (isHidden) Object.defineProperty(globalThis, 'document', document);
  }
}
