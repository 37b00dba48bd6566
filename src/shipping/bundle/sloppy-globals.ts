// Keeps old CommonJS files working in a bundle, which is in strict mode.

import { parse } from 'acorn';
import { analyze } from 'eslint-scope';

const STRICT_ALREADY = /^\s*['"]use strict['"]|^(import|export) /m;

/**
 * A statement that declares the globals which an old CommonJS file makes by assigning to them. A bundle is in strict
 * mode, where such an assignment would throw, and perhaps be caught and turned into a wrong result.
 */
export function declareSloppyGlobals(path: string, text: string): string {
  if (!/\.c?js$/.test(path) || STRICT_ALREADY.test(text)) return '';
  try {
    const program = parse(text, { ecmaVersion: 'latest', sourceType: 'commonjs', ranges: true });
    const { globalScope } = analyze(program as never, { ecmaVersion: 2025, sourceType: 'commonjs', ignoreEval: true });
    const assigned = new Set(
      globalScope?.through.filter((use) => use.isWrite()).map(({ identifier }) => identifier.name),
    );
    const names = [...assigned].filter((name) => !/^(exports|module|require)$/.test(name));
    return names.map((name) => `"${name}" in globalThis || (globalThis.${name} = void 0);`).join('');
  } catch {
    // It is not CommonJS, or it has a mistake that the bundler will report.
    return '';
  }
}
