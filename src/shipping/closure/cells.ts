// The variables that a closure's functions capture.
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { isProgramsGlobal } from './built-ins.js';
import { type CapturePath, cannotShip } from './capture-path.js';
import type { CapturedData } from './captured-data.js';
import type { Cell } from './closure.js';
import { CAPTURED } from './generate.js';
import { aliasOf, type Import, initializerOf, isProvided, isReassigned } from './imports.js';
import type { Scopes } from './inspector.js';
import type { Origin } from './origin.js';
import type { Script } from './script.js';
import { isClass } from './syntax.js';

/** One mention, in shipped code, of a variable from outside it. */
export interface Use {
  script: Script;
  /** A variable's name, or the way to one of the script's own exports. */
  name: string;
  /** Absent where no script declares it. */
  variable: Variable | undefined;
  identifier: AnyNode;
  isWrite: boolean;
  /** Absent for a declaration or a statement, which is no closure and so has kept no variables. */
  scopes: Scopes | undefined;
  /** The code that mentions it: its source, and its number among the parts. */
  user: { node: AnyNode; number: number };
}

/** What the cells need of the capture that they belong to. */
export interface CellHooks {
  partOf(value: unknown, chain: CapturePath): number;
  /** The value of a variable that the code's own scopes lack, if V8 has it anywhere. */
  find(use: Use): { value: unknown } | undefined;
  /** The part that makes such a variable from its declaration, where V8 has it nowhere. */
  derive(use: Use, chain: CapturePath): number;
  /** The path to a variable of a module that workers load. */
  inModule(use: Use): Import | undefined;
  /** Runs `copy`, and arranges for the value to be made again if it cannot be copied. */
  copyOrRemake(use: Use, value: unknown, copy: () => void): void;
  /** Called for each use, with its cell. `value` reads the variable. */
  onUse(use: Use, cell: Cell | undefined, value: () => unknown): void;
}

interface Instance {
  cell: number;
  value: unknown;
  isWritten: boolean;
  /** For each source that uses it, the closures made from that source. */
  users: Map<AnyNode, Set<number>>;
}

const NEVER_UNDEFINED = /^(Literal|TemplateLiteral|(Array|Object|New|Binary|Class|Function|ArrowFunction)Expression)$/;
const UNSEEN = Symbol('unseen');

export class Cells {
  readonly all: Cell[] = [];
  /** Whether every variable is sure to hold the same thing whenever it is read again. */
  areConstant = true;
  readonly #origin: Origin;
  /** V8 does not say which call of a function a variable belongs to, so its instances are told apart by value. */
  readonly #instances = new Map<Variable | string, Instance[]>();
  readonly #data: CapturedData;
  readonly #hooks: CellHooks;
  #count = 0;

  constructor(origin: Origin, data: CapturedData, hooks: CellHooks) {
    this.#origin = origin;
    this.#data = data;
    this.#hooks = hooks;
  }

  /** The cell for a use, or nothing if it is of a global that a worker has too. */
  variable(use: Use, chain: CapturePath): number | undefined {
    const { script, variable, name, scopes = [] } = use;
    if (this.#origin.isShared?.(script, variable, name)) return undefined;
    const isNamer =
      name === '__name' &&
      variable !== undefined &&
      script.isTopLevel(variable) &&
      !(this.#origin.isFormat1 && script.isWrappedByTsx);
    const [first = name] = name.split('.');
    // The last scope is the global one. What is not found before it was declared at the top of a script, or nowhere.
    const scope = scopes.slice(0, -1).find((candidate) => first in candidate) ?? globalThis;
    const isMadeHere = use.isWrite && !script.isModule && !(name in globalThis);
    if (variable === undefined && scope === globalThis && first === name && !isMadeHere && !isProgramsGlobal(name))
      return undefined;
    const isUnseen =
      scope === globalThis &&
      !this.#origin.isFormat1 &&
      !isProvided(script, variable) &&
      (use.scopes === undefined || !(name in globalThis));
    const readValue = (): unknown =>
      isUnseen ? (this.#hooks.find(use) ?? { value: UNSEEN }).value : read(scope, use, chain);
    const source = isNamer ? undefined : this.#sourceOf(use, readValue);
    const value = source !== undefined || isNamer ? undefined : readValue();
    this.areConstant &&= source !== undefined || isNamer || (value !== undefined && isConstant(variable));
    const instances = this.#instances.get(variable ?? name) ?? [];
    this.#instances.set(variable ?? name, instances);
    const known = instances.find((candidate) => Object.is(candidate.value, value) || value === UNSEEN);
    const instance = known ?? { cell: this.#count++, value, isWritten: false, users: new Map() };
    if (known === undefined) instances.push(instance);
    noteUse(instance, use, chain);
    const { cell } = instance;
    if (known === undefined) {
      if (source !== undefined) this.all[cell] = { name, kind: 'import', source };
      else if (isNamer) this.all[cell] = { name, kind: 'namer' };
      else if (value === UNSEEN) this.all[cell] = { name, kind: 'part', part: this.#hooks.derive(use, chain) };
      else this.#hooks.copyOrRemake(use, value, () => this.#fill(cell, name, value, chain));
    }
    this.#hooks.onUse(use, this.all[cell], source === undefined ? () => value : () => unlessUnreadable(readValue));
    return cell;
  }

  /** A cell for a value that has no variable. */
  holding(name: string, value: unknown, chain: CapturePath): number {
    const cell = this.#count++;
    this.#fill(cell, name, value, chain);
    return cell;
  }

  #sourceOf(use: Use, readValue: () => unknown): Import | undefined {
    const { script, variable } = use;
    if (variable === undefined) return undefined;
    const imported = this.#origin.imported(script, variable);
    const source = imported ?? (this.#origin.repeatsSetup ? aliasOf(script, variable) : undefined);
    if (source === undefined) return this.#hooks.inModule(use);
    // A primitive from deep inside a module, such as a variable of the environment, is something that the driver read.
    return (imported === undefined || imported.members.length > 1) && isPrimitive(readValue()) ? undefined : source;
  }

  #fill(cell: number, name: string, value: unknown, chain: CapturePath): void {
    this.all[cell] = this.#data.isPart(value)
      ? { name, kind: 'part', part: this.#hooks.partOf(value, chain) }
      : { name, kind: 'value', value: this.#data.addValue(value, chain) };
  }
}

function unlessUnreadable(readValue: () => unknown): unknown {
  try {
    const value = readValue();
    return value === UNSEEN ? undefined : value;
  } catch {
    return undefined;
  }
}

function isConstant(variable: Variable | undefined): boolean {
  const [definition, another] = variable?.defs ?? [];
  if (variable === undefined || definition === undefined || another !== undefined) return false;
  // Generated code fills its variables once, before any function of the user's can run.
  if (variable.scope.set.has(CAPTURED))
    return variable.references.every((use) => !use.isWrite() || use.from === variable.scope);
  // The declaration of a `var` can run again.
  return !isReassigned(variable) && (definition.parent as { kind?: string } | null)?.kind !== 'var';
}

function isPrimitive(value: unknown): boolean {
  return Object(value) !== value && typeof value !== 'symbol';
}

function read(scope: object, { name, variable }: Use, chain: CapturePath): unknown {
  const tooEarly = (): Error =>
    cannotShip(chain, 'has no value yet', 'Its value is copied at the call, so move its declaration above the call.');
  let value: unknown;
  try {
    value = name.split('.').reduce((holder, key) => Reflect.get(holder, key), scope);
  } catch {
    throw tooEarly();
  }
  if (value !== undefined || variable === undefined) return value;
  // Node 20 shows a variable as undefined before its declaration has run, where later versions throw.
  const node = variable.defs[0]?.node as AnyNode | undefined;
  const isWhole = node?.type === 'VariableDeclarator' && node.id.type === 'Identifier';
  if ((node && isClass(node)) || (isWhole && NEVER_UNDEFINED.test(initializerOf(variable)?.type ?? '')))
    throw tooEarly();
  return undefined;
}

/** Two closures from one source may share a variable or have one each. That matters only if it is assigned to. */
function noteUse(instance: Instance, { script, variable, isWrite, user }: Use, chain: CapturePath): void {
  instance.isWritten ||= isWrite;
  instance.users.set(user.node, (instance.users.get(user.node) ?? new Set<number>()).add(user.number));
  if (!instance.isWritten || variable === undefined || script.isTopLevel(variable)) return;
  if ([...instance.users.values()].every((closures) => closures.size === 1)) return;
  throw cannotShip(
    chain,
    'is assigned to by closures that may or may not share it',
    'Make those closures inside the function, or keep the value in an object.',
  );
}
