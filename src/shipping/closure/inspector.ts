// Asks V8 what JavaScript itself cannot see: a function's source and variables, private fields, and the call stack.
import type { Debugger, Runtime } from 'node:inspector';
import { basename, dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ObjectInspector } from '../../common/object-inspector.js';
import { BUNDLE_FILE } from '../../protocol/archive.js';
import { entryPoint } from './running-scripts.js';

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

interface UsersScript extends RunningScript {
  file: string;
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

/** The user's own scripts, by V8's id, as of the last time that the debugger listed all scripts. */
const usersScripts = new Map<string, UsersScript>();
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

/** Also reads functions, scripts and the call stack. */
export class Inspector extends ObjectInspector {
  #frames: Frame[] | undefined;

  inspect(fn: AnyFunction): FunctionFacts {
    const { internalProperties = [], privateProperties = [] } = this.propertiesOf(fn);
    const internal = (name: string): Runtime.RemoteObject | undefined =>
      internalProperties.find((property) => property.name === name)?.value;
    const scopes = (this.fetch(internal('[[Scopes]]')) ?? []) as ArrayLike<{ object: Record<string, unknown> }>;
    return {
      location: internal('[[FunctionLocation]]')?.value,
      scopes: Array.from(scopes, ({ object }) => object),
      privateFields: this.fetchAll(privateProperties),
    };
  }

  /** Turning the debugger on makes it list every script, which takes long. So the user's are read at their first listing. */
  script(scriptId: string): RunningScript {
    return usersScripts.get(scriptId) ?? this.#debugging((listed) => this.#read(scriptId, listed.get(scriptId)));
  }

  /** Whether a script is the user's own, and not Node's, a package's or fanray's. */
  isUsersScript(scriptId: string): boolean {
    if (Number(scriptId) > newestListed) this.#debugging(() => {});
    return usersScripts.has(scriptId);
  }

  get usersScripts(): ReadonlyMap<string, UsersScript> {
    return usersScripts;
  }

  /** The user's own calls that are running, from the innermost out. */
  frames(): Frame[] {
    this.connect();
    this.#frames ??= this.#debugging(() => {
      let frames: Frame[] = [];
      this.session.once('Debugger.paused', ({ params }) => {
        frames = params.callFrames
          .filter(({ location }) => usersScripts.has(location.scriptId))
          .map((frame) => ({
            location: frame.location,
            self: this.fetch(frame.this),
            scopes: frame.scopeChain.map(({ object }) => this.fetch(object) as Record<string, unknown>),
          }));
        this.session.post('Debugger.resume');
      });
      this.post('Debugger.pause');
      return frames;
    });
    return this.#frames;
  }

  /** The debugger is on only for this call, so that it costs the program nothing afterwards. */
  #debugging<Result>(use: (listed: Map<string, Debugger.ScriptParsedEventDataType>) => Result): Result {
    this.connect();
    const listed = new Map<string, Debugger.ScriptParsedEventDataType>();
    this.session.on('Debugger.scriptParsed', ({ params }) => listed.set(params.scriptId, params));
    try {
      this.post('Debugger.enable');
      const before = newestListed;
      for (const [id, facts] of listed) {
        newestListed = Math.max(newestListed, Number(id));
        const file = Number(id) > before ? usersFileOf(facts.url) : undefined;
        if (file !== undefined) usersScripts.set(id, { file, ...this.#read(id, facts) });
      }
      return use(listed);
    } finally {
      this.post('Debugger.disable');
      this.session.removeAllListeners('Debugger.scriptParsed');
    }
  }

  #read(scriptId: string, facts: Partial<Debugger.ScriptParsedEventDataType> = {}): RunningScript {
    const { url = '', sourceMapURL, isModule = false, startLine = 0, startColumn = 0 } = facts;
    const { scriptSource } = this.post<Debugger.GetScriptSourceReturnType>('Debugger.getScriptSource', { scriptId });
    return { url, source: scriptSource, sourceMapUrl: sourceMapURL || undefined, isModule, startLine, startColumn };
  }
}

/** The bundle of this copy of fanray, which has its other files beside it, or the folder of its source. It lies outside `node_modules` if it is linked. */
const OWN_CODE = import.meta.url.startsWith('file:')
  ? fileURLToPath(import.meta.url).replace(/shipping.closure.inspector\.ts$/, '')
  : import.meta.url;

function usersFileOf(url: string): string | undefined {
  if (url === '' || url.startsWith('node:') || url.startsWith('wasm:')) return undefined;
  const path = url.startsWith('file:') && URL.canParse(url) ? fileURLToPath(url) : url;
  // A script that is itself installed, as a command is, counts as the user's own.
  const isInstalled = /[\\/]node_modules[\\/]/.test(path) && path !== entryPoint() && basename(path) !== BUNDLE_FILE;
  const isOwn = path.startsWith(OWN_CODE) || (OWN_CODE.endsWith('.cjs') && dirname(path) === dirname(OWN_CODE));
  return isInstalled || isOwn ? undefined : path;
}
