// Finds the values of variables that no shipped function holds, such as those that a declaration was made from.
import { types } from 'node:util';
import type { AnyNode } from 'acorn';
import type { Variable } from 'eslint-scope';
import { readMember } from '../../common/read-member.js';
import { memberThatIs } from './exports.js';
import { type Import, importOf } from './imports.js';
import type { AnyFunction, Frame, Inspector, Scopes } from './inspector.js';
import { type Found, isInPackage, scriptById } from './loaded-scripts.js';
import type { Script } from './script.js';

/** What some code can see, and where that code stands. */
interface View {
  script: Script;
  offset: number;
  scopes: Scopes;
}

interface Held {
  script: Script;
  variable: Variable;
  value: unknown;
}

export class Lookup {
  readonly #inspector: Inspector;
  readonly #functions: View[] = [];
  #frames: (View & Frame)[] | undefined;

  constructor(inspector: Inspector) {
    this.#inspector = inspector;
  }

  /** The function's scopes are read again if they are needed, as those that it was found with may be old. */
  add({ fn, script, located }: Found): void {
    const inspector = this.#inspector;
    let scopes: Scopes | undefined;
    this.#functions.unshift({
      script,
      offset: located.node.start,
      get scopes() {
        scopes ??= inspector.inspect(fn).scopes;
        return scopes;
      },
    });
  }

  /** Gives nothing if V8 has not kept the variable, which it does only for closures and for calls that are running. */
  valueOf(script: Script, variable: Variable): { value: unknown } | undefined {
    const isKept =
      variable.defs[0]?.type === 'ImportBinding' ||
      variable.references.some(({ from }) => from.variableScope !== variable.scope.variableScope);
    return (isKept ? read(this.#functions, script, variable) : undefined) ?? read(this.#running(), script, variable);
  }

  /** The `this` of the innermost running call whose nearest function with a `this` of its own is `owner`. */
  selfIn(script: Script, owner: AnyNode, ownerAt: (offset: number) => AnyNode | undefined): unknown {
    return this.#running().find((frame) => frame.script === script && ownerAt(frame.offset) === owner)?.self;
  }

  findSelf(test: (self: unknown) => boolean): unknown {
    return this.#running().find(({ self }) => test(self))?.self;
  }

  /** A variable of a running call whose value passes a test. */
  findVariable(test: (value: unknown) => boolean): Held | undefined {
    return search(this.#running().toReversed(), test, () => true);
  }

  /**
   * The import by which the user's code has a package's function, if it is not the export of the file that defines it.
   */
  importOf(fn: unknown): Import | undefined {
    const keyIn = (value: unknown): string | undefined =>
      types.isModuleNamespaceObject(value) || Object.hasOwn(Object(value), '__esModule')
        ? memberThatIs(value, fn as AnyFunction)
        : undefined;
    const find = (views: readonly View[]): Held | undefined =>
      search(
        views.filter(({ script }) => !isInPackage(script.file)),
        (value) => value === fn || keyIn(value) !== undefined,
        (script, variable) => importOf(script, variable) !== undefined,
      );
    const held = find(this.#functions) ?? find(this.#running());
    const source = held && importOf(held.script, held.variable);
    return (
      source && (held.value === fn ? source : { ...source, members: [...source.members, keyIn(held.value) as string] })
    );
  }

  #running(): (View & Frame)[] {
    this.#frames ??= this.#inspector.frames().flatMap((frame) => {
      const { scriptId, lineNumber, columnNumber = 0 } = frame.location;
      const script = scriptById(this.#inspector, scriptId);
      return script ? { ...frame, script, offset: script.offsetOf(lineNumber, columnNumber) } : [];
    });
    return this.#frames;
  }
}

function search(
  views: readonly View[],
  test: (value: unknown) => boolean,
  accepts: (script: Script, variable: Variable) => boolean,
): Held | undefined {
  for (const { script, offset, scopes } of views) {
    for (const scope of scopes.slice(0, -1)) {
      for (const name of Object.keys(scope)) {
        const value = readMember(scope, name);
        const variable =
          value !== undefined && !types.isProxy(value) && test(value) ? script.variableAt(name, offset) : undefined;
        if (variable !== undefined && accepts(script, variable)) return { script, variable, value };
      }
    }
  }
  return undefined;
}

/** V8 shows a variable that it has optimized away as undefined, so that value proves nothing. */
function read(views: readonly View[], script: Script, variable: Variable): { value: unknown } | undefined {
  const { name } = variable;
  for (const view of views) {
    if (view.script !== script || script.variableAt(name, view.offset) !== variable) continue;
    const scope = view.scopes.slice(0, -1).find((one) => name in one);
    const value = readMember(scope, name);
    const isUnset = scope !== undefined && name in scope && variable.defs[0]?.type === 'Parameter';
    if (value !== undefined || isUnset) return { value };
  }
  return undefined;
}
