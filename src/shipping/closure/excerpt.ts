// Cuts a function or a class out of its script, and edits it to stand alone.

import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { isProvided, isRequire, type ModuleRequest, ownExportIn, requestIn } from './imports.js';
import type { Script } from './script.js';
import {
  type ClassNode,
  childrenOf,
  contains,
  isClass,
  isCoverageCounter,
  isFunction,
  keyOf,
  type NodeOf,
  OWN_THIS,
} from './syntax.js';

/** Something outside a function that its text needs. The generated module says how each is spelled there. */
export type Link =
  | { kind: 'cell'; cell: number }
  | { kind: 'module'; request: ModuleRequest }
  /** A stand-in for `import.meta`, or for a member of it. */
  | { kind: 'place'; file: string; member?: string };

/** Replaces a stretch of the source. */
export interface Edit {
  start: number;
  end: number;
  parts: (string | Link)[];
}

/** A function or class, cut from its script and edited to stand alone as an expression. */
export interface Excerpt {
  script: Script;
  node: AnyNode;
  edits: Edit[];
  /** The nodes that edits replace whole. */
  replaced: Map<AnyNode, Edit>;
  /** Where its nodes start, for the source map. */
  starts: number[];
  /** The globals that it uses, which no generated name may hide. */
  globals: Set<string>;
}

export interface ExcerptHooks {
  /** The cell for a variable from outside, or nothing for one of Node's globals. */
  variable(name: string, variable: Variable | undefined, node: AnyNode, isWrite: boolean): number | undefined;
  onRequest(request: ModuleRequest): void;
  /** The cell for the `this` of the code around it, if that can be found. */
  self?(): number | undefined;
  /** Whether it can be written inside the class whose private members it names. */
  isHosted?(): boolean;
  /** The cell for the key that a class's method got, if that can be found. */
  computedKey?(member: NodeOf<'MethodDefinition'>): number | undefined;
  /** The cell for a class's base. */
  base?(): number;
  /** What becomes of a static field: its value is copied, by `cell` if it is private, or its initializer runs again. */
  staticField?(key: string | undefined, initializer: AnyNode | undefined): { cell?: number } | 'initialize';
  /** `what` continues a sentence after the word "uses". */
  refuse(what: string, remedy: string): never;
}

/** The list, in the generated module, of what must wait until every function and all data exist. */
export const LATE = '$fanrayLate';

const PLACE_MEMBERS: Readonly<Record<string, string>> = { __dirname: 'dirname', __filename: 'filename' };
/** What Vitest, and tsx in CommonJS, turn `import.meta` into. */
const IMPORT_META = /^(__vite_ssr_import_meta__|define_import_meta_default)$/;

export function cutExcerpt(
  script: Script,
  { node, ancestors }: { node: AnyNode; ancestors: readonly AnyNode[] },
  hooks: ExcerptHooks,
): Excerpt {
  const cutter = new Cutter(script, node, hooks);
  const parent = ancestors.at(-1);
  const isMethod =
    parent?.type === 'MethodDefinition' || (parent?.type === 'Property' && (parent.method || parent.kind !== 'init'));
  if (isMethod && isFunction(node))
    cutter.insert(node.start, `${node.async ? 'async ' : ''}function${node.generator ? '*' : ''}`);
  if (isClass(node) && hooks.base) cutter.visitOwnClass(node);
  else cutter.visit(node, []);
  cutter.excerpt.edits.sort((a, b) => a.start - b.start || a.end - b.end);
  return cutter.excerpt;
}

class Cutter {
  readonly excerpt: Excerpt;
  readonly #script: Script;
  readonly #hooks: ExcerptHooks;

  constructor(script: Script, node: AnyNode, hooks: ExcerptHooks) {
    this.excerpt = { script, node, edits: [], replaced: new Map(), starts: [], globals: new Set() };
    this.#script = script;
    this.#hooks = hooks;
  }

  insert(at: number, ...parts: Edit['parts']): void {
    this.excerpt.edits.push({ start: at, end: at, parts });
  }

  /**
   * Defining a class runs its static initializers. They have already run on the driver, so their results are copied
   * instead.
   */
  visitOwnClass(node: ClassNode): void {
    this.excerpt.starts.push(node.start);
    if (node.superClass) this.#replace(node.superClass, { kind: 'cell', cell: this.#hooks.base?.() as number });
    for (const member of node.body.body) {
      if (member.type === 'StaticBlock') this.#visitStaticBlock(member, [node, member]);
      else if (member.type === 'PropertyDefinition' && member.static) this.#visitStaticField(member, [node]);
      else {
        const cell =
          member.type === 'MethodDefinition' && member.computed ? this.#hooks.computedKey?.(member) : undefined;
        if (cell !== undefined) this.#replace(member.key, { kind: 'cell', cell });
        this.visit(member, [node]);
      }
    }
  }

  visit(node: AnyNode, ancestors: readonly AnyNode[]): void {
    if (this.excerpt.replaced.has(node)) return;
    this.excerpt.starts.push(node.start);
    const request = requestIn(this.#script, node);
    if (request !== undefined) this.#hooks.onRequest(request);
    const exported = ownExportIn(this.#script, node);
    if (isCoverageCounter(node)) this.#replace(node, '0');
    else if (request !== undefined) this.#replace(node, `${request.how}(`, { kind: 'module', request }, ')');
    else if (exported !== undefined)
      this.#replace(node, { kind: 'cell', cell: this.#hooks.variable(exported, undefined, node, false) as number });
    else if (node.type === 'Identifier') this.#visitName(node, ancestors.at(-1));
    else if (node.type === 'MetaProperty' && node.meta.name === 'import') this.#replace(node, this.#place());
    else {
      this.#checkBorrowed(node, ancestors);
      if (node.type === 'ImportExpression') {
        // A computed specifier is resolved from where the script stands, and not from the bundle.
        this.insert(node.source.start, this.#place('resolve'), '(');
        this.insert(node.source.end, ')');
      }
      const inner = [...ancestors, node];
      const isShorthand = node.type === 'Property' && node.shorthand;
      for (const child of isShorthand ? [node.value] : childrenOf(node)) this.visit(child, inner);
      // A name that is about to be replaced can no longer stand for its key too.
      const name = isShorthand && node.value.type === 'AssignmentPattern' ? node.value.left : isShorthand && node.value;
      if (name && this.excerpt.replaced.has(name)) this.insert(node.start, `${(name as NodeOf<'Identifier'>).name}: `);
    }
  }

  /**
   * Compilers turn static fields into blocks that assign them, so such statements are treated as the fields would be.
   */
  #visitStaticBlock(block: NodeOf<'StaticBlock'>, ancestors: readonly AnyNode[]): void {
    for (const statement of block.body) {
      const expression = statement.type === 'ExpressionStatement' ? statement.expression : undefined;
      const { left, right } = expression?.type === 'AssignmentExpression' ? expression : {};
      const isField =
        left?.type === 'MemberExpression' &&
        left.object.type === 'ThisExpression' &&
        left.property.type !== 'PrivateIdentifier';
      if (isField && this.#hooks.staticField?.(keyOf(left.property, left.computed), right) === 'initialize') {
        this.insert(statement.start, `${LATE}.push(() => { `);
        this.visit(statement, ancestors);
        this.insert(statement.end, ' });');
      } else this.#replace(statement);
    }
  }

  #visitStaticField(field: NodeOf<'PropertyDefinition'>, ancestors: readonly AnyNode[]): void {
    const key = keyOf(field.key, field.computed);
    const fate = this.#hooks.staticField?.(key, field.value ?? undefined) ?? {};
    const isPrivate = field.key.type === 'PrivateIdentifier';
    const open = `${isPrivate ? `static ${key}; ` : ''}static { ${LATE}.push(() => { this${isPrivate ? `.${key}` : `[${JSON.stringify(key)}]`} = (`;
    const close = '); }); }';
    if (fate === 'initialize' && field.value) {
      this.excerpt.edits.push({ start: field.start, end: field.value.start, parts: [open] });
      this.visit(field.value, [...ancestors, field]);
      this.excerpt.edits.push({ start: field.value.end, end: field.end, parts: [close] });
    } else if (fate !== 'initialize' && fate.cell !== undefined) {
      this.#replace(field, open, { kind: 'cell', cell: fate.cell }, close);
    } else this.#replace(field, ';');
  }

  #visitName(node: NodeOf<'Identifier'>, parent: AnyNode | undefined): void {
    const script = this.#script;
    const reference = script.reference(node);
    const variable = script.variable(node);
    if (reference === undefined || (variable && contains(this.excerpt.node, variable.scope.block as AnyNode))) return;
    const { name } = node;
    const provided = isProvided(script, variable) ? name : '';
    if (isRequire(script, node)) this.#replace(node, this.#place('require'));
    else if (Object.hasOwn(PLACE_MEMBERS, provided)) this.#replace(node, this.#place(PLACE_MEMBERS[provided]));
    else if (IMPORT_META.test(name)) this.#replace(node, this.#place());
    else if (provided === '__vite_ssr_dynamic_import__' && parent?.type === 'CallExpression')
      this.#replace(node, 'import');
    else if (name === 'arguments') this.#refuseBorrowed('`arguments`');
    else {
      const cell = this.#hooks.variable(name, variable, node, reference.isWrite());
      if (cell === undefined) this.excerpt.globals.add(name);
      else this.#replace(node, { kind: 'cell', cell });
    }
  }

  /** Links or refuses what belongs to a function or class around the excerpt. */
  #checkBorrowed(node: AnyNode, ancestors: readonly AnyNode[]): void {
    if (node.type === 'ThisExpression' || node.type === 'MetaProperty') {
      if (!ancestors.some(({ type }) => OWN_THIS.test(type))) {
        const cell = node.type === 'ThisExpression' ? this.#hooks.self?.() : undefined;
        if (cell === undefined) this.#refuseBorrowed(node.type === 'ThisExpression' ? '`this`' : '`new.target`');
        this.#replace(node, { kind: 'cell', cell });
      }
    } else if (node.type === 'Super') {
      if (!ancestors.some((outer) => isClass(outer) || outer.type === 'ObjectExpression'))
        this.#refuseBorrowed('`super`');
    } else if (node.type === 'PrivateIdentifier') {
      const declares = (outer: AnyNode): boolean =>
        isClass(outer) && outer.body.body.some((member) => 'key' in member && keyOf(member.key) === `#${node.name}`);
      if (!ancestors.some(declares) && !this.#hooks.isHosted?.()) this.#refuseBorrowed(`\`#${node.name}\``);
    }
  }

  #refuseBorrowed(what: string): never {
    return this.#hooks.refuse(
      `${what} from the code around it, which cannot be sent to a worker`,
      'Copy what it needs into variables first, and use those.',
    );
  }

  #place(member?: string): Link {
    return { kind: 'place', file: this.#script.file, member };
  }

  #replace(node: AnyNode, ...parts: Edit['parts']): void {
    const edit = { start: node.start, end: node.end, parts };
    this.excerpt.edits.push(edit);
    this.excerpt.replaced.set(node, edit);
  }
}
