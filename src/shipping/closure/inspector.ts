// Asks V8 what JavaScript itself cannot see: a function's source and variables, private fields, and the call stack.
import { type Debugger, type Runtime, Session } from 'node:inspector';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runInThisContext } from 'node:vm';
import { BUNDLE_FILE } from '../../protocol/archive.js';
import { classHooks } from '../../protocol/values/classes.js';
import { entryPoint } from './running-scripts.js';

const HOLDER = 'fanray.inspected';
const HOLDER_EXPRESSION = `globalThis[Symbol.for('${HOLDER}')]`;

export type AnyFunction = (...args: never[]) => unknown;

/** The variables that some code can see, from the innermost scope out. The last is the global scope. */
export type Scopes = readonly Record<string, unknown>[];

/** Code as the engine runs it, after whatever a loader did to it. */
export interface RunningScript {
  url: string;
  source: string;
  sourceMapUrl: string | undefined;
  isModule: boolean;
  /** What a loader told the engine to add to positions. */
  startLine: number;
  startColumn: number;
}

export interface FunctionFacts {
  /** Absent for a native or bound function, and for a proxy. */
  location: Debugger.Location | undefined;
  /** Only the variables that some function uses are here. The others live on the call stack. */
  scopes: Scopes;
  /** A class's static private fields, by name with the `#`. */
  privateFields: Map<string, unknown>;
}

/** A call of the user's that is running now. Its scopes have every variable. */
export interface Frame {
  location: Debugger.Location;
  self: unknown;
  scopes: Scopes;
}

interface HiddenProperties {
  internalProperties?: Runtime.InternalPropertyDescriptor[];
  privateProperties?: Runtime.InternalPropertyDescriptor[];
}

/** The user's own scripts, by V8's id, as of the last time that the debugger listed all scripts. */
const usersScripts = new Map<string, { file: string; source: string }>();
let newestListed = 0;

/** Runs `use` with an inspector that is closed afterwards. */
export function withInspector<Result>(use: (inspector: Inspector) => Result): Result {
  const inspector = new Inspector();
  try {
    return use(inspector);
  } finally {
    inspector.close();
  }
}

/** An instance's private fields, with the `#`, and whether it has private members of any kind. */
export function privateNamesOf(instance: object): { fields: string[]; hasAny: boolean } {
  const { internalProperties = [], privateProperties = [] } = withInspector((one) => one.propertiesOf(instance));
  return {
    fields: privateProperties.filter(({ value }) => value !== undefined).map(({ name }) => name),
    hasAny: privateProperties.length > 0 || internalProperties.some(({ name }) => name === '[[PrivateMethods]]'),
  };
}

/** Lets the instances of classes with private fields travel. */
export function usePrivateFields(): void {
  // One session serves all the values of a turn of the event loop, as opening one costs more than using it.
  let shared: Inspector | undefined;
  let uses = 0;
  const close = (): void => {
    shared?.close();
    shared = undefined;
  };
  const inspector = (): Inspector => {
    if (++uses % 1000 === 0) close();
    if (shared === undefined) queueMicrotask(close);
    shared ??= new Inspector();
    return shared;
  };
  classHooks.readPrivate = (instance) => inspector().privateFieldsOf(instance);
  classHooks.writePrivate = (instance, fields) => inspector().setPrivateFields(instance, fields);
}

/** Works in this process, with no port open. Every call is answered before it returns. */
export class Inspector {
  readonly #session = new Session();
  /** Values pass to and from the protocol through this object. */
  readonly #holder: { value?: unknown; fields?: unknown[]; isDone?: boolean } = {};
  #isConnected = false;
  #frames: Frame[] | undefined;

  inspect(fn: AnyFunction): FunctionFacts {
    const { internalProperties = [], privateProperties = [] } = this.propertiesOf(fn);
    const internal = (name: string): Runtime.RemoteObject | undefined =>
      internalProperties.find((property) => property.name === name)?.value;
    const scopes = (this.#fetch(internal('[[Scopes]]')) ?? []) as ArrayLike<{ object: Record<string, unknown> }>;
    return {
      location: internal('[[FunctionLocation]]')?.value,
      scopes: Array.from(scopes, ({ object }) => object),
      privateFields: this.#fetchAll(privateProperties),
    };
  }

  propertiesOf(object: object): HiddenProperties {
    this.#holder.value = object;
    this.#connect();
    const expression = `${HOLDER_EXPRESSION}.value`;
    const { objectId } = this.#exposingHolder(() =>
      this.#post<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression }),
    ).result;
    return this.#post('Runtime.getProperties', { objectId, ownProperties: true });
  }

  /** The parts of a bound function or a proxy, by names such as `[[Target]]`. */
  internalsOf(object: object): Map<string, unknown> {
    return this.#fetchAll(this.propertiesOf(object).internalProperties ?? []);
  }

  /** By name, with the `#`. A name comes twice if a class and its base both declare it. */
  privateFieldsOf(object: object): [name: string, value: unknown][] {
    const { privateProperties = [] } = this.propertiesOf(object);
    return privateProperties.flatMap(({ name, value }) =>
      value ? [[name, this.#fetch(value)] as [string, unknown]] : [],
    );
  }

  /** Returns whether all were set. V8 lets a console's top-level expressions name private fields, and nothing else. */
  setPrivateFields(object: object, fields: readonly (readonly [name: string, value: unknown])[]): boolean {
    if (!fields.every(([name]) => /^#[\p{ID_Continue}$]+$/u.test(name))) return false;
    this.#connect();
    Object.assign(this.#holder, { value: object, fields: fields.map(([, value]) => value), isDone: false });
    const steps = fields.map(
      ([name], at) => `${HOLDER_EXPRESSION}.value.${name} = ${HOLDER_EXPRESSION}.fields[${at}];`,
    );
    const expression = `${steps.join('')}${HOLDER_EXPRESSION}.isDone = true`;
    // The reply comes later, but the expression runs at once.
    this.#exposingHolder(() =>
      this.#session.post('Runtime.evaluate', { expression, replMode: true, silent: true }, () => {}),
    );
    return this.#holder.isDone as boolean;
  }

  script(scriptId: string): RunningScript {
    return this.#debugging((listed) => {
      const { url = '', sourceMapURL, isModule = false, startLine = 0, startColumn = 0 } = listed.get(scriptId) ?? {};
      const source = this.#sourceOf(scriptId);
      return { url, source, sourceMapUrl: sourceMapURL || undefined, isModule, startLine, startColumn };
    });
  }

  /** Whether a script is the user's own, and not Node's, a package's or fanray's. */
  isUsersScript(scriptId: string): boolean {
    if (Number(scriptId) > newestListed) this.#debugging(() => {});
    return usersScripts.has(scriptId);
  }

  get usersScripts(): ReadonlyMap<string, { file: string; source: string }> {
    return usersScripts;
  }

  /** The user's own calls that are running, from the innermost out. */
  frames(): Frame[] {
    this.#connect();
    this.#frames ??= this.#debugging(() => {
      let frames: Frame[] = [];
      this.#session.once('Debugger.paused', ({ params }) => {
        frames = params.callFrames
          .filter(({ location }) => usersScripts.has(location.scriptId))
          .map((frame) => ({
            location: frame.location,
            self: this.#fetch(frame.this),
            scopes: frame.scopeChain.map(({ object }) => this.#fetch(object) as Record<string, unknown>),
          }));
        this.#session.post('Debugger.resume');
      });
      this.#post('Debugger.pause');
      return frames;
    });
    return this.#frames;
  }

  /** Also releases every object that the session was shown. */
  close(): void {
    this.#session.disconnect();
  }

  /** The debugger is on only for this call, so that it costs the program nothing afterwards. */
  #debugging<Result>(use: (listed: Map<string, Debugger.ScriptParsedEventDataType>) => Result): Result {
    this.#connect();
    const listed = new Map<string, Debugger.ScriptParsedEventDataType>();
    this.#session.on('Debugger.scriptParsed', ({ params }) => listed.set(params.scriptId, params));
    try {
      this.#post('Debugger.enable');
      const before = newestListed;
      for (const [id, { url }] of listed) {
        newestListed = Math.max(newestListed, Number(id));
        const file = Number(id) > before ? usersFileOf(url) : undefined;
        if (file !== undefined) usersScripts.set(id, { file, source: this.#sourceOf(id) });
      }
      return use(listed);
    } finally {
      this.#post('Debugger.disable');
      this.#session.removeAllListeners('Debugger.scriptParsed');
    }
  }

  #sourceOf(scriptId: string): string {
    return this.#post<Debugger.GetScriptSourceReturnType>('Debugger.getScriptSource', { scriptId }).scriptSource;
  }

  #fetchAll(properties: readonly Runtime.InternalPropertyDescriptor[]): Map<string, unknown> {
    return new Map(properties.map(({ name, value }) => [name, this.#fetch(value)]));
  }

  #fetch(remote: Runtime.RemoteObject | undefined): unknown {
    if (remote === undefined) return undefined;
    const { objectId, value, unserializableValue: text } = remote;
    if (objectId === undefined)
      return text === undefined ? value : text.endsWith('n') ? BigInt(text.slice(0, -1)) : Number(text);
    // Strict mode keeps a symbol from being boxed.
    const functionDeclaration = `function () { 'use strict'; ${HOLDER_EXPRESSION}.value = this }`;
    this.#exposingHolder(() => this.#post('Runtime.callFunctionOn', { objectId, functionDeclaration }));
    return this.#holder.value;
  }

  #connect(): void {
    if (!this.#isConnected) this.#session.connect();
    this.#isConnected = true;
  }

  #exposingHolder<Result>(use: () => Result): Result {
    // A test runner's sandbox has a global object of its own, which the protocol does not evaluate in.
    mainGlobal ??= runInThisContext('globalThis') as Record<symbol, unknown>;
    const outer = mainGlobal[Symbol.for(HOLDER)];
    Object.defineProperty(mainGlobal, Symbol.for(HOLDER), { value: this.#holder, writable: true, configurable: true });
    try {
      return use();
    } finally {
      mainGlobal[Symbol.for(HOLDER)] = outer;
    }
  }

  #post<Reply>(method: string, params?: object): Reply {
    let answer: { error: Error | null; reply?: object } | undefined;
    this.#session.post(method, params, (error, reply) => {
      answer = { error, reply };
    });
    if (answer === undefined || answer.error) throw answer?.error ?? new Error(`${method} was not answered`);
    return answer.reply as Reply;
  }
}

let mainGlobal: Record<symbol, unknown> | undefined;

/** The file of this copy of fanray, or the folder of its source. It lies outside `node_modules` if it is linked. */
const OWN_CODE = import.meta.url.startsWith('file:')
  ? fileURLToPath(import.meta.url).replace(/shipping.closure.inspector\.ts$/, '')
  : import.meta.url;

function usersFileOf(url: string): string | undefined {
  if (url === '' || url.startsWith('node:') || url.startsWith('wasm:')) return undefined;
  const path = url.startsWith('file:') && URL.canParse(url) ? fileURLToPath(url) : url;
  // A script that is itself installed, as a command is, counts as the user's own.
  const isInstalled = /[\\/]node_modules[\\/]/.test(path) && path !== entryPoint() && basename(path) !== BUNDLE_FILE;
  return isInstalled || path.startsWith(OWN_CODE) ? undefined : path;
}
