// Reads and writes the private fields of objects through V8's inspector, as JavaScript itself cannot.
import { type Runtime, Session } from 'node:inspector';
import { runInThisContext } from 'node:vm';

const HOLDER = 'fanray.inspected';
const HOLDER_EXPRESSION = `globalThis[Symbol.for('${HOLDER}')]`;

export type PrivateField = readonly [name: string, value: unknown];

interface HiddenProperties {
  internalProperties?: Runtime.InternalPropertyDescriptor[];
  privateProperties?: Runtime.InternalPropertyDescriptor[];
}

let mainGlobal: Record<symbol, unknown> | undefined;

/** Works in this process, with no port open. Every call is answered before it returns. */
export class ObjectInspector {
  protected readonly session = new Session();
  /** Values pass to and from the protocol through this object. */
  readonly #holder: { value?: unknown; fields?: unknown[]; isDone?: boolean } = {};
  #isConnected = false;

  propertiesOf(object: object): HiddenProperties {
    this.#holder.value = object;
    this.connect();
    const expression = `${HOLDER_EXPRESSION}.value`;
    const { objectId } = this.#exposingHolder(() =>
      this.post<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression }),
    ).result;
    return this.post('Runtime.getProperties', { objectId, ownProperties: true });
  }

  /** By name, with the `#`. A name comes twice if a class and its base both declare it. */
  privateFieldsOf(object: object): [name: string, value: unknown][] {
    const { privateProperties = [] } = this.propertiesOf(object);
    return privateProperties.flatMap(({ name, value }) =>
      value ? [[name, this.fetch(value)] as [string, unknown]] : [],
    );
  }

  /** The hidden parts of a function or a proxy, by names such as `[[Scopes]]` and `[[Target]]`. */
  internalsOf(object: object): Map<string, unknown> {
    return this.fetchAll(this.propertiesOf(object).internalProperties ?? []);
  }

  /** Returns whether all were set. V8 lets a console's top-level expressions name private fields, and nothing else. */
  setPrivateFields(object: object, fields: readonly (readonly [name: string, value: unknown])[]): boolean {
    if (!fields.every(([name]) => /^#[\p{ID_Continue}$]+$/u.test(name))) return false;
    this.connect();
    Object.assign(this.#holder, { value: object, fields: fields.map(([, value]) => value), isDone: false });
    const steps = fields.map(
      ([name], at) => `${HOLDER_EXPRESSION}.value.${name} = ${HOLDER_EXPRESSION}.fields[${at}];`,
    );
    const expression = `${steps.join('')}${HOLDER_EXPRESSION}.isDone = true`;
    // The reply comes later, but the expression runs at once.
    this.#exposingHolder(() =>
      this.session.post('Runtime.evaluate', { expression, replMode: true, silent: true }, () => {}),
    );
    return this.#holder.isDone as boolean;
  }

  /** Also releases every object that the session was shown. */
  close(): void {
    this.session.disconnect();
  }

  protected fetch(remote: Runtime.RemoteObject | undefined): unknown {
    if (remote === undefined) return undefined;
    const { objectId, value, unserializableValue: text } = remote;
    if (objectId === undefined)
      return text === undefined ? value : text.endsWith('n') ? BigInt(text.slice(0, -1)) : Number(text);
    // Strict mode keeps a symbol from being boxed.
    const functionDeclaration = `function () { 'use strict'; ${HOLDER_EXPRESSION}.value = this }`;
    this.#exposingHolder(() => this.post('Runtime.callFunctionOn', { objectId, functionDeclaration }));
    return this.#holder.value;
  }

  protected fetchAll(properties: readonly Runtime.InternalPropertyDescriptor[]): Map<string, unknown> {
    return new Map(properties.map(({ name, value }) => [name, this.fetch(value)]));
  }

  protected connect(): void {
    if (!this.#isConnected) this.session.connect();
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

  protected post<Reply>(method: string, params?: object): Reply {
    let answer: { error: Error | null; reply?: object } | undefined;
    this.session.post(method, params, (error, reply) => {
      answer = { error, reply };
    });
    if (answer === undefined || answer.error) throw answer?.error ?? new Error(`${method} was not answered`);
    return answer.reply as Reply;
  }
}

let shared: ObjectInspector | undefined;
let uses = 0;

function closeShared(): void {
  shared?.close();
  shared = undefined;
}

/** One session serves all the values of a turn of the event loop, because opening one costs more than using it. */
export function sharedInspector(): ObjectInspector {
  if (++uses % 1000 === 0) closeShared();
  if (shared === undefined) queueMicrotask(closeShared);
  shared ??= new ObjectInspector();
  return shared;
}

/** An instance's private fields, with the `#`, and whether it has private members of any kind. */
export function privateNamesOf(instance: object): { fields: string[]; hasAny: boolean } {
  const { internalProperties = [], privateProperties = [] } = sharedInspector().propertiesOf(instance);
  return {
    fields: privateProperties.filter(({ value }) => value !== undefined).map(({ name }) => name),
    hasAny: privateProperties.length > 0 || internalProperties.some(({ name }) => name === '[[PrivateMethods]]'),
  };
}
