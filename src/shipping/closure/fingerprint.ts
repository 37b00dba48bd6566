// The part of a checkpoint's code identity that comes from the function's own source.

import type { AnyNode } from 'acorn';
import type { Closure } from './closure.js';
import type { Excerpt, Link } from './excerpt.js';
import type { Import } from './imports.js';
import { isNode } from './syntax.js';

/** What a parser records about how code was written, rather than what it means. */
const SPELLING = new Set(['start', 'end', 'range', 'raw', 'shorthand', 'directive']);

/**
 * A text that says what a closure's own code does, and is part of the stored format. It leaves out paths, layout,
 * comments and the names of variables, all of which a loader or another checkout may change. Modules are identified
 * by their content, elsewhere.
 */
export function fingerprint({ parts, cells }: Closure): string {
  const imported = ({ members }: Import): unknown => ['import', members];
  return JSON.stringify([
    parts.map((part) => {
      if (part.kind === 'excerpt') return [part.name, meaningOf(part.excerpt)];
      if (part.kind === 'remade') return [part.kind, part.members, meaningOf(part.excerpt)];
      if (part.kind === 'setting') return [part.kind, meaningOf(part.excerpt)];
      if (part.kind === 'made') return { ...part, notes: undefined };
      return part.kind === 'import' ? imported(part.source) : part;
    }),
    cells.map(({ name: _, ...cell }) => (cell.kind === 'import' ? imported(cell.source) : cell)),
  ]);
}

function meaningOf({ script, node: root, replaced }: Excerpt): unknown {
  const locals = new Map<unknown, number>();

  function ofLink(link: Link | string): unknown[] {
    if (typeof link === 'string') return [];
    return [link.kind === 'cell' ? link : link.kind === 'place' ? ['place', link.member] : 'module'];
  }

  function ofNode(node: AnyNode): unknown {
    const edit = replaced.get(node);
    if (edit !== undefined) return edit.parts.flatMap(ofLink);
    const variable = node.type === 'Identifier' ? script.variable(node) : undefined;
    if (variable !== undefined) return locals.get(variable) ?? locals.set(variable, locals.size).size - 1;
    if (node.type === 'Literal') return [typeof node.value, node.regex ?? String(node.value)];
    return Object.entries(node)
      .filter(([key, value]) => !SPELLING.has(key) && value && value.length !== 0)
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([key, value]) => [key, of(value)]);
  }

  function of(value: unknown): unknown {
    if (Array.isArray(value)) return value.map(of);
    return isNode(value) ? ofNode(value) : value;
  }

  return ofNode(root);
}
