// Writes the JavaScript module that rebuilds a closure on a worker.

import { parse } from 'node:path';
import { addSegment, GenMapping, toEncodedMap } from '@jridgewell/gen-mapping';
import { sha256 } from '../../protocol/addresses.js';
import { WORKER_GLOBAL } from '../../protocol/worker-global.js';
import { portablePath, portableUrl } from '../paths.js';
import { type Cell, type Closure, excerptsOf, isStep, type Part } from './closure.js';
import { type Excerpt, LATE, type Link } from './excerpt.js';
import type { Import, ModuleRequest } from './imports.js';
import { LINE_BREAK, type Script } from './script.js';

/** Generated code asks for a module by this prefix and its number, since each is resolved from a folder of its own. */
export const REQUEST_PREFIX = 'fanray-request:';

export const WORKER = `globalThis[Symbol.for(${JSON.stringify(WORKER_GLOBAL)})]`;

const PARTS = '$fanrayParts';
export const CAPTURED = '$fanrayCaptured';
const LINKER = '$fanrayLinker';
const NAMER = '$fanrayName';

/** The names that generated code uses for itself. */
const RESERVED_NAMES =
  'Object Symbol Proxy globalThis process require module exports __name Base field key self proxied';

export interface ImportRequest extends ModuleRequest {
  /** Whether the module must be loaded though nothing is taken from it. */
  isBare?: boolean;
  /** Whether the module is in the bundle anyway, so that asking for it is no part of the code's identity. */
  isAside?: boolean;
}

/** A module whose default export takes the captured data and gives the function. */
export interface GeneratedModule {
  code: string;
  requests: ImportRequest[];
  /**
   * By file, the top-level variables that the code reaches into the user's modules for, and whether each is assigned
   * to.
   */
  exposed: Record<string, [name: string, isAssignable: boolean][]>;
  /** Equal for modules that have the same code, from the same places. */
  key: string;
  sourceMap(): string;
}

export function generateModule(closure: Closure): GeneratedModule {
  return new Generator(closure).run();
}

/** The same as an expression, for the scope of a bundle that is running. `loaders` are called first. */
export function generateFactory(closure: Closure, loaders: readonly string[]): string {
  const { code, sourceMap } = new Generator({ ...closure, root: parse(closure.root).root }, loaders).run();
  const map = Buffer.from(JSON.stringify({ ...JSON.parse(sourceMap()), sourceRoot: 'file:///' })).toString('base64');
  // Node finds a source map by its script's name, which must therefore differ with the map.
  return `${code}//# sourceURL=fanray-nested-${sha256(map).slice(0, 16)}\n//# sourceMappingURL=data:application/json;base64,${map}\n`;
}

/** The same for a class that travels inside a value. It imports nothing, and so need not be awaited. */
export function generateDefinition(closure: Closure): string {
  return new Generator(closure, [], true).run().code;
}

class Generator {
  readonly #closure: Closure;
  readonly #names: string[];
  readonly #requests: ImportRequest[] = [];
  readonly #exposed = new Map<string, Map<string, boolean>>();
  readonly #isDefinition: boolean;
  /** Each stretch of the code that was copied from a script. */
  readonly #copies: { at: number; excerpt: Excerpt; start: number; end: number }[] = [];
  /** Given for a factory, and not for a module. */
  readonly #loaders: readonly string[] | undefined;
  #code = '';

  constructor(closure: Closure, loaders?: readonly string[], isDefinition = false) {
    this.#isDefinition = isDefinition;
    this.#loaders = loaders;
    this.#closure = closure;
    this.#names = nameCells(closure);
  }

  run(): GeneratedModule {
    const { parts, cells, root, bareImports = [] } = this.#closure;
    const isFactory = this.#loaders !== undefined;
    const isAsync = isFactory ? !this.#isDefinition : parts.some(isStep);
    const start = `${isAsync ? 'async ' : ''}function (${CAPTURED}) {\n`;
    if (isFactory) this.#code += `(${start}${this.#loaders.map((name) => `await ${name}();\n`).join('')}`;
    this.#code += `const ${NAMER} = (fn, value) => Object.defineProperty(fn, "name", { value, configurable: true });\n`;
    for (const [number, cell] of cells.entries()) {
      if (cell.kind === 'import' && cell.source.how !== 'variable')
        this.#code += this.#declare(this.#names[number] as string, cell.source);
    }
    for (const [number, part] of parts.entries()) {
      if (part.kind === 'import') this.#code += this.#declare(`$fanrayImport${number}`, part.source);
    }
    for (const request of bareImports) this.#code += this.#load({ ...request, isBare: true });
    const preparation = this.#declareModuleWork();
    for (const cell of cells)
      if (cell.kind === 'import' && cell.source.how === 'variable') this.#code += this.#expose(cell.source);
    this.#code += `${isFactory ? '' : `export default ${start}`}const ${PARTS} = [], ${LATE} = [];\n`;
    this.#code += `const ${LINKER} = ${WORKER}.linker(${CAPTURED}, ${PARTS}, ${this.#isDefinition});\n`;
    this.#writeBody(preparation);
    this.#code += preparation.watches;
    this.#code += `${LATE}.forEach((step) => step());\nreturn ${LINKER}.finish(${JSON.stringify(this.#remade())});\n}${isFactory ? ')' : ''}\n`;
    const places = this.#copies.map(({ excerpt, start }) => [excerpt.script.file, excerpt.script.source.length, start]);
    const exposed = Object.fromEntries(Array.from(this.#exposed, ([file, names]) => [file, [...names]]));
    const key = JSON.stringify([this.#code, this.#requests, places, root, exposed]);
    return { code: this.#code, requests: this.#requests, exposed, key, sourceMap: () => this.#sourceMap() };
  }

  /** The numbers of the parts that are made again, if there is any set-up. */
  #remade(): number[] | null {
    const { parts } = this.#closure;
    return parts.some(isStep) ? [...parts.keys()].filter((number) => parts[number]?.kind === 'remade') : null;
  }

  /** Makes the parts that need no set-up, links the data to those, and then runs the steps. */
  #writeBody({ classes, states }: { classes: string; states: string }): void {
    const { parts, cells, order, labels } = this.#closure;
    const each = (write: (cell: Cell, name: string) => string | false): void => {
      for (const [number, cell] of cells.entries()) this.#code += write(cell, this.#names[number] as string) || '';
    };
    const takeValues = (): void =>
      each((cell, name) => cell.kind === 'value' && `${name} = ${CAPTURED}[0][${cell.value}];\n`);
    const write = (number: number): void => {
      const label = labels?.get(number);
      this.#code += `${PARTS}[${number}] = ${label ? `${LINKER}.addClass(${JSON.stringify(label)}, () => ` : ''}`;
      this.#writePart(parts[number] as Part, number);
      this.#code += `${label ? ')' : ''};\n`;
      each((cell, name) => cell.kind === 'part' && cell.part === number && `${name} = ${PARTS}[${number}];\n`);
    };
    each((cell, name) => cell.kind !== 'import' && `let ${name}${cell.kind === 'namer' ? ` = ${NAMER}` : ''};\n`);
    takeValues();
    const firstStep = order.findIndex((number) => isStep(parts[number] as Part));
    for (const number of firstStep < 0 ? order : order.slice(0, firstStep)) write(number);
    this.#code += `${classes}${LINKER}.link();\n${states}`;
    takeValues();
    for (const number of firstStep < 0 ? [] : order.slice(firstStep)) {
      write(number);
      this.#code += `${LINKER}.link();\n`;
      // An instance of a class that had to wait for a step has only now been made.
      if (labels?.has(number) || parts[number]?.kind === 'made')
        each((cell, name) => cell.kind === 'value' && `${name} = ${LINKER}.instanceFor(${name});\n`);
    }
  }

  /**
   * Writes the imports of the user's modules, and returns the statements that label their classes, restore their state
   * and watch their objects.
   */
  #declareModuleWork(): { classes: string; states: string; watches: string } {
    const { moduleClasses = [], states = [], watched = [], constants = [], cells } = this.#closure;
    const work = { classes: '', states: '', watches: '' };
    for (const [at, one] of this.#isDefinition ? [] : watched.entries()) {
      const way = 'way' in one ? one.way : undefined;
      const isLive = way?.how === 'variable';
      if (way !== undefined)
        this.#code += isLive ? this.#expose(way) : this.#declare(`$fanrayWatched${at}`, { ...way, isAside: true });
      const value =
        'cell' in one
          ? this.#names[cells.indexOf(one.cell)]
          : isLive
            ? this.#variablesOf(one.way) + access(one.way.members)
            : `$fanrayWatched${at}`;
      work.watches += `${LINKER}.watch(${value}, ${JSON.stringify(one.name)}, ${JSON.stringify(one.place)});\n`;
    }
    for (const [at, way] of constants.entries()) {
      this.#code += this.#expose(way);
      work.watches += `${LINKER}.expect(${at}, () => ${this.#variablesOf(way)}${access(way.members)});\n`;
    }
    for (const [at, { way, label }] of moduleClasses.entries()) {
      this.#code += this.#declare(`$fanrayClass${at}`, { ...way, isAside: true });
      work.classes += `${LINKER}.addClass(${JSON.stringify(label)}, () => $fanrayClass${at});\n`;
    }
    for (const [at, way] of states.entries()) {
      const key = way.members.at(-1);
      const name = `$fanrayHolder${at}`;
      if (way.how === 'variable' && way.members.length === 1)
        this.#code += `${this.#expose(way)}const ${name} = ${this.#variablesOf(way)};\n`;
      else this.#code += this.#declare(name, { ...way, members: way.members.slice(0, -1), isAside: true });
      work.states += `${LINKER}.restore(${at}, ${key === undefined ? `Object.freeze([${name}]), 0` : `${name}, ${JSON.stringify(key)}`});\n`;
    }
    return work;
  }

  /** Loads the module that has a variable. The bundler then adds an accessor for that variable. */
  #expose({ members: [name], isAssignable = false, specifier, from }: Import): string {
    const isLoaded = this.#exposed.has(specifier);
    this.#exposed.set(specifier, (this.#exposed.get(specifier) ?? new Map()).set(name, isAssignable));
    return isLoaded ? '' : this.#load({ how: 'import', specifier, from, isBare: true, isAside: true });
  }

  #load(request: ImportRequest): string {
    return request.how === 'require'
      ? `require(${this.#specifier(request)});\n`
      : `import ${this.#specifier(request)};\n`;
  }

  #variablesOf({ specifier }: Import): string {
    return `${WORKER}.variables[${JSON.stringify(portablePath(this.#closure.root, specifier))}]`;
  }

  /** A named import stays one, so that it is live and the rest of its module can be left out. */
  #declare(name: string, way: Import & ImportRequest): string {
    const { members, isAssignable: _, ...request } = way;
    if (way.how === 'variable')
      return `${this.#expose(way)}const ${name} = ${this.#variablesOf(way)}${access(members)};\n`;
    if (request.how === 'name') return `const ${name} = ${request.specifier}${access(members)};\n`;
    const specifier = this.#specifier(request);
    if (request.how === 'require') return `const ${name} = require(${specifier})${access(members)};\n`;
    if (this.#loaders !== undefined) return `const ${name} = (await import(${specifier}))${access(members)};\n`;
    const [first, ...rest] = members;
    if (first === undefined) return `import * as ${name} from ${specifier};\n`;
    if (rest.length === 0) return `import { ${JSON.stringify(first)} as ${name} } from ${specifier};\n`;
    return `import * as $fanrayAll${name} from ${specifier};\nconst ${name} = $fanrayAll${name}${access(members)};\n`;
  }

  #specifier(request: ImportRequest): string {
    if (this.#loaders !== undefined) return JSON.stringify(request.specifier);
    // The bundler names its variables after a specifier's end, and those names show in error messages.
    const name = parse(request.specifier).name.replace(/\W/g, '_');
    return `"${REQUEST_PREFIX}${this.#requests.push(request) - 1}/${name}"`;
  }

  #writePart(part: Part, number: number): void {
    if (part.kind === 'excerpt' && part.host !== undefined) this.#code += `${PARTS}[${number}]`;
    else if (part.kind === 'excerpt') this.#writeFunction(part, number);
    else if (part.kind === 'remade' || part.kind === 'setting') {
      this.#code += part.kind === 'remade' ? '(' : 'void (() => { ';
      this.#writeExcerpt(part.excerpt);
      this.#code += part.kind === 'remade' ? `)${access(part.members)}` : '\n})()';
    } else if (part.kind === 'setup') this.#code += `void (await (0, ${PARTS}[${part.part}])())`;
    else if (part.kind === 'proxy')
      this.#code += `new Proxy(${this.#names[part.target]}, ${this.#names[part.handler]})`;
    else if (part.kind === 'import') this.#code += `$fanrayImport${number}`;
    else if (part.kind === 'builtIn') this.#code += builtIn(part.source.module) + access(part.source.members);
    else if (part.kind === 'object') this.#code += part.hasPrototype ? '{}' : 'Object.create(null)';
    else if (part.kind === 'made') {
      const args = [
        ...part.parts.map((one) => `${PARTS}[${one}]`),
        `${CAPTURED}[0][${part.value}]`,
        JSON.stringify(part.notes),
      ];
      this.#code += `${WORKER}.makers.${part.maker}(${args.join(', ')})`;
    } else if (part.kind === 'promisified') this.#code += `${builtIn('node:util')}.promisify(${PARTS}[${part.part}])`;
    else this.#code += `Symbol${part.isRegistered ? '.for' : ''}(${JSON.stringify(part.description) ?? ''})`;
  }

  #writeFunction({ excerpt, name }: Extract<Part, { kind: 'excerpt' }>, number: number): void {
    this.#code += `${NAMER}(`;
    this.#writeExcerpt(excerpt);
    for (const [hosted, part] of this.#closure.parts.entries()) {
      if (part.kind !== 'excerpt' || part.host !== number) continue;
      // It goes in front of the brace that ends the class.
      this.#code = `${this.#code.slice(0, -1)};static { ${PARTS}[${hosted}] = `;
      this.#writeFunction(part, hosted);
      this.#code += ' }}';
    }
    this.#code += `, ${JSON.stringify(name)})`;
  }

  #writeExcerpt(excerpt: Excerpt): void {
    let from = excerpt.node.start;
    const copyTo = (end: number): void => {
      this.#copies.push({ at: this.#code.length, excerpt, start: from, end });
      this.#code += excerpt.script.source.slice(from, end);
    };
    for (const { start, end, parts } of excerpt.edits) {
      copyTo(start);
      for (const part of parts) this.#code += typeof part === 'string' ? part : this.#spell(part);
      from = end;
    }
    copyTo(excerpt.node.end);
  }

  #spell(link: Link): string {
    if (link.kind === 'cell') {
      const cell = this.#closure.cells[link.cell];
      const isModules = cell?.kind === 'import' && cell.source.how === 'variable';
      return isModules
        ? this.#variablesOf(cell.source) + access(cell.source.members)
        : (this.#names[link.cell] as string);
    }
    if (link.kind === 'module') return this.#specifier(link.request);
    const place = `${WORKER}.place(${JSON.stringify(portablePath(this.#closure.root, link.file))})`;
    return link.member === undefined ? place : `${place}.${link.member}`;
  }

  #sourceMap(): string {
    const map = new GenMapping();
    const marks: { at: number; script: Script; offset: number }[] = this.#copies.flatMap(
      ({ at, excerpt, start, end }) =>
        // A copy's end is where a replaced node starts.
        [...new Set([start, ...excerpt.starts.filter((offset) => offset > start && offset <= end)])]
          .sort((a, b) => a - b)
          .map((offset) => ({ at: at + offset - start, script: excerpt.script, offset })),
    );
    const lineStarts = [0, ...Array.from(this.#code.matchAll(LINE_BREAK), ({ index, 0: text }) => index + text.length)];
    let line = 0;
    for (const { at, script, offset } of marks) {
      while ((lineStarts[line + 1] ?? Number.POSITIVE_INFINITY) <= at) line++;
      const original = script.original(offset);
      if (original === undefined) continue;
      const source = portableUrl(this.#closure.root, original.file);
      addSegment(map, line, at - (lineStarts[line] as number), source, original.line, original.column);
    }
    return JSON.stringify({ ...toEncodedMap(map), sourcesContent: undefined });
  }
}

function access(members: readonly string[]): string {
  return members.map((member) => `[${JSON.stringify(member)}]`).join('');
}

function builtIn(module: string | undefined): string {
  return module === undefined ? 'globalThis' : `process.getBuiltinModule(${JSON.stringify(module)})`;
}

/** A variable keeps its name, for the sake of error messages, unless that would hide something or be hidden. */
function nameCells({ cells, parts }: Closure): string[] {
  const taken = new Set(RESERVED_NAMES.split(' '));
  for (const { globals } of excerptsOf(parts)) for (const name of globals) taken.add(name);
  // A variable must not hide what a factory names in its bundle.
  for (const one of [...cells, ...parts]) {
    if (one.kind !== 'import' || one.source.how !== 'name') continue;
    for (const [name] of one.source.specifier.matchAll(/[\p{ID_Continue}$]+/gu)) taken.add(name);
  }
  return cells.map(({ name }, number) => {
    const isFree = !taken.has(name) && !/^__vi|\./.test(name);
    taken.add(name);
    return isFree
      ? name
      : `${name.replace(/^__vi(te_ssr)?_import_\d+__$/, 'imported').replaceAll('.', '_')}$fanray${number}`;
  });
}
