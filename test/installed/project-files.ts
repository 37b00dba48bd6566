/** The start of a 64-bit ELF file for a processor that no worker has. */
const FOREIGN_ADDON = Buffer.concat([Buffer.from('\x7fELF'), Buffer.alloc(14), Buffer.of(0xf3), Buffer.alloc(100)]);

/** What `project/cases.mjs` imports and reads. */
export const PROJECT_FILES = {
  'library.mjs': `class Client { state = 'connected'; }
export const client = new Client();
export const useClient = () => client.state;
export function scale(x) { return 10 * x; }
export class Shape { kind() { return 'shape'; } }
export function failInModule() {
  throw new Error('module'); // thrown by a module
}
`,
  'twins.mjs': `import { Shape as Other } from './library.mjs';
class Shape {}
export const names = [Shape.name, Other.name];`,
  'modern.mjs': `#!/usr/bin/env node
import shout from 'plain-package';
const word = await Promise.resolve('awaited');
export default () => [shout('a'), word, import.meta.url.split('/').pop()];`,
  'typed.ts': `import { word } from '@app/word';
interface Unused { lines: 'that vanish' }
export default (x: number): string => word + ' ' + x;
export function fail(): never {
  throw new Error('typed'); // thrown by TypeScript
}
`,
  'src/word.ts': "export const word: string = 'aliased';",
  'tsconfig.json': '{ "compilerOptions": { "paths": { "@app/*": ["./src/*"] } } }',
  'data/deep/words.txt': 'words',
  'packages/workspace-package/package.json': '{ "name": "workspace-package" }',
  'packages/workspace-package/index.js': "exports.linked = 'linked';",
  'node_modules/plain-package/package.json': '{ "name": "plain-package" }',
  'node_modules/plain-package/index.js':
    "const util = require('util');\nmodule.exports = (text) => util.format('%s!', text.toUpperCase());",
  'node_modules/old-package/package.json': '{ "name": "old-package" }',
  'node_modules/old-package/index.js': `module.exports = function (text) { try { parsed = JSON.parse(text); return parsed } catch (e) {} };
module.exports.cached = function () { var cache = new WeakMap(); return function () { return cache } };`,
  'node_modules/whole-package/package.json': '{ "name": "whole-package", "dependencies": { "plain-package": "*" } }',
  'node_modules/whole-package/text.txt': 'from a file',
  'node_modules/whole-package/index.js':
    "exports.whole = () => require('plain' + '-package')(require('fs').readFileSync(__dirname + '/text.txt', 'utf8'));",
  'node_modules/foreign-addon/package.json': '{ "name": "foreign-addon", "gypfile": true }',
  'node_modules/foreign-addon/index.js': "module.exports = require('./addon.node');",
  'node_modules/foreign-addon/addon.node': FOREIGN_ADDON,
};
