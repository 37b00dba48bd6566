// What a capture has learnt that changes its earlier decisions. A capture cannot undo what it has copied, so it starts
// again with these.

import type { Warning } from '../../common/warnings.js';
import type { Declaration } from './declarations.js';
import type { Import } from './imports.js';
import type { Script } from './script.js';

export class Restart extends Error {}

export class Findings {
  /** The values that cannot be copied, and are made again from their declarations. */
  readonly remade = new Map<unknown, Declaration>();
  /** The statements and classes that turned out not to be shippable, and that the function can do without. */
  readonly leftOut = new Set<unknown>();
  readonly warnings: Warning[] = [];
  /** The user's modules that workers load. */
  bundled: ReadonlySet<Script> = new Set();
  /** The objects, functions and symbols that those modules hold, which must be the modules' own and no copies. */
  aliases: ReadonlyMap<unknown, Import> = new Map();
}
