// Notices a test's mocks among a function's imports and globals. A worker would use the real ones in their place.

import { readMember } from '../../common/read-member.js';
import type { Warning } from '../../common/warnings.js';
import type { Import } from './imports.js';
import type { AnyFunction, Inspector } from './inspector.js';
import { findUsersFunction } from './loaded-scripts.js';
import { vitestState } from './vitest.js';

const TEST_FILE = /\.(test|spec)\.[cm]?[jt]sx?$|[\\/]__(mocks|tests)__[\\/]/;

export class Mocks {
  readonly warnings: Warning[] = [];
  readonly #inspector: Inspector;
  readonly #isUnderTest = Boolean(process.env.JEST_WORKER_ID ?? process.env.NODE_TEST_CONTEXT ?? vitestState());

  constructor(inspector: Inspector) {
    this.#inspector = inspector;
  }

  /** `path` are the members of the import that the code uses. */
  checkImport(read: () => unknown, { specifier, members }: Import, path: readonly (string | undefined)[]): void {
    if (!this.#isUnderTest || TEST_FILE.test(specifier)) return;
    const keys = path.slice(0, path.includes(undefined) ? path.indexOf(undefined) : undefined) as string[];
    const values = [read()];
    for (const key of keys) values.push(readMember(values.at(-1), key));
    // A factory's plain function is told by where it is written.
    const isFromTest = (fn: unknown): boolean =>
      typeof fn === 'function' &&
      TEST_FILE.test(findUsersFunction(this.#inspector, fn as AnyFunction)?.script.file ?? '');
    const at = values.findIndex((value) => isMock(value) || isFromTest(value));
    if (at !== -1) this.#note(`\`${[...members, ...keys.slice(0, at)].join('.') || 'default'}\` of ${specifier}`);
  }

  checkGlobal(name: string): void {
    if (this.#isUnderTest && isMock(Object.getOwnPropertyDescriptor(globalThis, name)?.value))
      this.#note(`\`${name}\``);
  }

  #note(what: string): void {
    this.warnings.push({
      code: 'FANRAY_MOCK_NOT_SHIPPED',
      message:
        `A shipped function uses ${what}, which a test has mocked. Workers use the real one. ` +
        'For mocks to apply, call init({ inProcess: true }) or set FANRAY_IN_PROCESS=1.',
    });
  }
}

/** Those of Jest, Vitest and node:test all keep their calls under `mock`. */
function isMock(value: unknown): boolean {
  return typeof value === 'function' && Array.isArray(readMember(readMember(value, 'mock'), 'calls'));
}
