// Follows a function to all that it refers to, and takes its snapshot.

import { promisify } from 'node:util';
import type { AnyNode } from 'acorn';
import { ShippingError } from '../../common/errors.js';
import { type ClassLabel, classOf, type KnownClass } from '../../protocol/values/classes.js';
import { isBuiltInPrototype } from '../../protocol/values/realms.js';
import { packageHolding } from '../bundle/packages.js';
import type { ClosureSnapshot } from '../closure-snapshot.js';
import { isModuleFunction } from '../from-module.js';
import { learnName, nameOf } from '../names.js';
import { isWrapped, type WrapperSpec, wrapperSpecOf } from '../wrapper-spec.js';
import { classesOf, noteHolder, selfOf } from './borrowed.js';
import { builtInByName, builtInOf } from './built-ins.js';
import { type CapturePath, cannotCopy, cannotShip, memberOf } from './capture-path.js';
import { CapturedData, isUsersProxy } from './captured-data.js';
import { Cells } from './cells.js';
import { checkMappable, checkStrict } from './checks.js';
import { orderParts, type Part } from './closure.js';
import { cutExcerpt, type Excerpt, type ExcerptHooks } from './excerpt.js';
import { variableGiven } from './exports.js';
import { Findings, Restart } from './findings.js';
import { moduleImport } from './imports.js';
import { type AnyFunction, type FunctionFacts, type Inspector, withInspector } from './inspector.js';
import { type Found, factsOf, findFunction, isInPackage, scriptById } from './loaded-scripts.js';
import { Lookup } from './lookup.js';
import type { Origin } from './origin.js';
import {
  addedProperties,
  countKeys,
  hasOwnPrototypeChain,
  isOwnFunction,
  keyOfMethod,
  ownProperties,
  textOf,
} from './own-properties.js';
import type { Script } from './script.js';
import { ScriptContext } from './script-context.js';
import { contains, isClass } from './syntax.js';
import { labelOf } from './user-classes.js';

export function capture(fn: AnyFunction, origin: Origin): ClosureSnapshot {
  const findings = new Findings();
  findings.aliases = origin.aliases ?? findings.aliases;
  return withInspector((inspector) => {
    for (;;) {
      try {
        return new Capture(inspector, origin, findings).run(fn);
      } catch (error) {
        if (!(error instanceof Restart)) throw error;
      }
    }
  });
}

class Capture {
  readonly #inspector: Inspector;
  readonly #origin: Origin;
  readonly #findings: Findings;
  readonly #lookup: Lookup;
  readonly #context: ScriptContext;
  readonly #numbers = new Map<unknown, number>();
  readonly #parts: Part[] = [];
  /** For each part that is made from another, or by running a class's definition, the parts that must exist first. */
  readonly #needs = new Map<number, (number | undefined)[]>();
  readonly #labels = new Map<number, ClassLabel>();
  readonly #data: CapturedData;
  readonly #cells: Cells;
  readonly #files = { include: [] as string[], external: [] as string[] };
  /** The functions that were cut out of their scripts. */
  readonly #excerpted: AnyFunction[] = [];
  #home: Script | undefined;

  constructor(inspector: Inspector, origin: Origin, findings: Findings) {
    this.#inspector = inspector;
    this.#origin = origin;
    this.#findings = findings;
    this.#lookup = new Lookup(inspector);
    const partOf = (value: unknown, chain: CapturePath): number => this.#partOf(value, chain);
    this.#data = new CapturedData({
      partOf,
      isMadeOtherwise: (object) =>
        findings.remade.has(object) || findings.aliases.has(object) || (!origin.isFormat1 && isUsersProxy(object)),
      onInstance: (object) => {
        noteHolder(object);
        this.#context.markFields(object);
      },
      onClass: (known, chain) => this.#addClass(known, chain),
    });
    this.#context = new ScriptContext({
      inspector,
      origin,
      findings,
      partOf,
      lookup: this.#lookup,
      data: this.#data,
      addPart: (make) => this.#addPart({}, make),
      cut: (script, node, number, chain) => this.#cut(script, { node, ancestors: [] }, number, chain),
    });
    this.#cells = new Cells(origin, this.#data, this.#context);
  }

  run(fn: AnyFunction): ClosureSnapshot {
    this.#context.copyUnnamed(fn, () => this.#partOf(fn, [nameOf(fn)]));
    const name = nameOf(fn);
    const {
      steps,
      closure: more,
      isCurrent: isContextCurrent,
      unidentified,
      ...rest
    } = this.#context.finish(name, this.#numbers);
    const { dir: root = process.cwd(), isModule: isNativeModule = true } = this.#home ?? {};
    const parts = this.#parts;
    const cells = this.#cells.all;
    const labels = this.#labels;
    const closure = {
      parts,
      order: orderParts(parts, this.#needs, steps),
      cells,
      root,
      isNativeModule,
      labels,
      ...this.#files,
      ...more,
    };
    const data = this.#data;
    const excerpted = this.#excerpted;
    const { areConstant } = this.#cells;
    const captured = data.snapshot(name);
    const values = data.unidentified;
    const ofSettings = cells.flatMap((cell) =>
      cell.kind === 'value' && values.has(cell.value) ? { name: cell.name, value: values.get(cell.value) } : [],
    );
    const keys = countKeys(excerpted);
    const isCurrent = (): boolean =>
      areConstant && countKeys(excerpted) === keys && isContextCurrent() && data.isUnchangedSince(captured);
    return {
      name,
      closure,
      captured,
      drivers: this.#origin.drivers,
      isCurrent,
      ...rest,
      unidentified: [...unidentified, ...ofSettings],
    };
  }

  #addPart(key: unknown, make: (number: number) => Part): number {
    const number = this.#numbers.size;
    this.#numbers.set(key, number);
    this.#parts[number] = make(number);
    return number;
  }

  #partOf(value: unknown, chain: CapturePath): number {
    return this.#numbers.get(value) ?? this.#addPart(value, (number) => this.#part(value, number, chain));
  }

  #part(value: unknown, number: number, chain: CapturePath): Part {
    const builtIn = builtInOf(value);
    if (builtIn !== undefined) return { kind: 'builtIn', source: builtIn };
    const other = this.#context.partFor(value, number, chain);
    if (other?.kind === 'import') this.#label(value, number);
    if (other !== undefined) return other;
    if (typeof value === 'symbol')
      return { kind: 'symbol', description: value.description, isRegistered: Symbol.keyFor(value) !== undefined };
    if (!this.#origin.isFormat1 && isUsersProxy(value)) return this.#proxy(value, number, chain);
    return typeof value === 'object'
      ? this.#object(value as object, number, chain)
      : this.#function(value as AnyFunction, number, chain);
  }

  #object(object: object, number: number, chain: CapturePath): Part {
    for (const property of ownProperties(object, false))
      this.#data.addProperty({ ...property, part: number }, memberOf(chain, property.key));
    return { kind: 'object', hasPrototype: Object.getPrototypeOf(object) !== null };
  }

  #proxy(proxy: object, number: number, chain: CapturePath): Part {
    const internals = this.#inspector.internalsOf(proxy);
    const inner = [internals.get('[[Target]]'), internals.get('[[Handler]]')];
    const [target, handler] = inner.map((one, at) => {
      if (!this.#data.isPart(one) && this.#data.kindOf(one) !== 'data')
        throw cannotCopy(chain, 'is a proxy of an instance, and cannot be copied to a worker');
      return this.#cells.holding('proxied', one, at === 0 ? chain : memberOf(chain, '<handler>'));
    }) as [number, number];
    this.#needs.set(
      number,
      inner.map((one) => this.#numbers.get(one)),
    );
    return { kind: 'proxy', target, handler };
  }

  /** An error whose class cannot be shipped arrives as its nearest built-in ancestor. */
  #addClass({ type }: KnownClass, chain: CapturePath): void {
    if (this.#origin.isFormat1) return;
    if (type.prototype instanceof Error) this.#context.ifPossible(type, () => this.#partOf(type, chain));
    else this.#partOf(type, chain);
  }

  #label(value: unknown, number: number): void {
    const label = typeof value === 'function' && !this.#origin.isFormat1 ? labelOf(value as AnyFunction) : undefined;
    if (label !== undefined) this.#labels.set(number, label);
  }

  #function(fn: AnyFunction, number: number, given: CapturePath): Part {
    let chain = given;
    const wrapperSpec = wrapperSpecOf(fn);
    if (wrapperSpec !== undefined) return this.#made(wrapperSpec, number, chain);
    const known = this.#origin.known?.(fn);
    if (known !== undefined) return { kind: 'import', source: known };
    const facts = factsOf(this.#inspector, fn);
    if (!(facts.location && scriptById(this.#inspector, facts.location.scriptId, chain)))
      return this.#nativeFunction(fn, facts, number, chain);
    const found = findFunction(this.#inspector, fn, chain, facts);
    if (found === undefined) throw cannotCopy(chain, 'has no source that can be found');
    const { script, located } = found;
    this.#home ??= script;
    if (isWrapped(fn)) learnName(fn, variableGiven(located));
    if (number === 0) chain = [nameOf(fn)];
    this.#label(fn, number);
    const isPackages = this.#origin.repeatsSetup && isInPackage(script.file);
    const source = this.#origin.exported(fn, script, located) ?? (isPackages ? this.#lookup.importOf(fn) : undefined);
    if (source !== undefined) return this.#context.imported(fn, source);
    if (number === 0 && !this.#origin.isDefinition) checkMappable(located, chain);
    try {
      checkStrict(script, located, chain);
      return this.#inline(fn, found, number, chain);
    } catch (error) {
      // The names inside a package mean nothing to its user.
      const maker = this.#origin.drivers.has(script.file) ? undefined : packageHolding(script.file);
      if (maker === undefined || !(error instanceof ShippingError)) throw error;
      throw cannotCopy(chain, `was made by the package ${maker.name}, and cannot be copied to a worker`);
    }
  }

  #made({ maker, functions, data, notes, files, setsUp = [] }: WrapperSpec, number: number, chain: CapturePath): Part {
    const partOf = (fn: WrapperSpec['functions'][number]): number => {
      if (!isModuleFunction(fn)) return this.#partOf(fn, chain);
      return this.#numbers.get(fn) ?? this.#addPart(fn, () => ({ kind: 'import', source: moduleImport(fn) }));
    };
    this.#context.callsEveryMethod ||= /^(served|streamed|actor)$/.test(maker);
    if (!this.#origin.isFormat1) for (const fn of setsUp) this.#context.asSetup(() => partOf(fn));
    const parts = functions.map(partOf);
    this.#needs.set(number, parts);
    this.#files.include.push(...(files?.include ?? []));
    this.#files.external.push(...(files?.external ?? []));
    const value = this.#data.addValue(data, [...chain, maker === 'initialized' ? 'initArgs' : 'options']);
    return { kind: 'made', maker, parts, value, notes: notes?.() };
  }

  #inline(fn: AnyFunction, found: Found, number: number, chain: CapturePath): Part {
    const { facts, script, located } = found;
    const { isFormat1 } = this.#origin;
    const initialized = new Set<unknown>();
    let selfCell: number | undefined;
    let host: number | undefined;
    if (!isFormat1 && !isClass(located.node) && hasOwnPrototypeChain(fn)) {
      throw cannotCopy(chain, 'is a function with a prototype of its own, and cannot be copied to a worker');
    }
    this.#excerpted.push(fn);
    this.#lookup.add(found);
    if (isClass(located.node)) this.#needs.set(number, []);
    const excerpt = this.#cut(script, located, number, chain, facts, {
      base: () => {
        const base = Object.getPrototypeOf(fn);
        const cell = this.#cells.holding('Base', isBuiltInPrototype(base, 'Function') ? null : base, [
          ...chain,
          base.name,
        ]);
        this.#needs.get(number)?.push(this.#numbers.get(base));
        return cell;
      },
      computedKey: (member) => {
        const key = isFormat1 ? undefined : keyOfMethod(fn, script, member);
        return key === undefined ? undefined : this.#cells.holding('key', key, chain);
      },
      self: () => {
        const self = selfCell === undefined && !isFormat1 ? selfOf(fn, found, this.#lookup) : undefined;
        if (self !== undefined) {
          this.#context.copyUnnamed(self, () => {
            selfCell = this.#cells.holding('self', self, [...chain, 'this']);
          });
          this.#context.watch(this.#cells.all[selfCell as number], self, 'this', script.placeOf(located.node));
        }
        return selfCell;
      },
      isHosted: () => {
        const around = located.ancestors.findLast(isClass);
        const self = around && host === undefined && !isFormat1 ? selfOf(fn, found, this.#lookup) : undefined;
        const type =
          self && classesOf(self).find((one) => textOf(one) === script.source.slice(around?.start, around?.end));
        if (
          type !== undefined &&
          !this.#origin.exported(type, script, {
            node: around as never,
            ancestors: located.ancestors.slice(0, located.ancestors.indexOf(around as never)),
          }) &&
          !this.#findings.aliases.has(type)
        ) {
          host = this.#partOf(type, [...chain, type.name]);
          this.#needs.set(number, [host]);
        }
        return host !== undefined;
      },
      staticField: (key, initializer) => {
        if (key === undefined) return {};
        const isPrivate = facts.privateFields.has(key);
        this.#cells.areConstant = false;
        const value = isPrivate ? facts.privateFields.get(key) : Reflect.get(fn, key);
        const kind = /^(New|Call)Expression$/.test(initializer?.type ?? '') ? this.#data.kindOf(value) : 'data';
        if (
          (kind !== 'data' && (kind !== 'own' || isFormat1)) ||
          (initializer !== undefined && isOwnFunction(script, initializer, value))
        ) {
          initialized.add(key);
          return 'initialize';
        }
        return isPrivate ? { cell: this.#cells.holding('field', value, memberOf(chain, key)) } : {};
      },
    });
    for (const property of addedProperties(fn, initialized)) {
      this.#data.addProperty({ ...property, part: number }, memberOf(chain, property.key ?? 'prototype'));
    }
    return {
      kind: 'excerpt',
      name: typeof fn.name === 'string' ? fn.name : '',
      excerpt,
      ...(host !== undefined && { host }),
    };
  }

  /** Without `facts` the code is a declaration or a statement. */
  #cut(
    script: Script,
    place: { node: AnyNode; ancestors: AnyNode[] },
    number: number,
    chain: CapturePath,
    facts?: FunctionFacts,
    hooks?: Partial<ExcerptHooks>,
  ): Excerpt {
    const user = { node: place.node, number };
    this.#context.addCut(script, place.node);
    return cutExcerpt(script, place, {
      ...hooks,
      variable: (name, variable, identifier, isWrite) => {
        const cell = this.#cells.variable(
          { script, variable, name, identifier, isWrite, scopes: facts?.scopes, user },
          [...chain, name],
        );
        const held = this.#cells.all[cell ?? -1];
        // A computed key is read as its class is defined.
        const isKey =
          isClass(place.node) &&
          place.node.body.body.some((member) => 'key' in member && contains(member.key, identifier));
        if (isKey && held?.kind === 'part') this.#needs.get(number)?.push(held.part);
        return cell;
      },
      onRequest: (request) => this.#context.addRequest(request),
      refuse: (what, remedy) => {
        throw cannotShip(chain, `uses ${what}`, remedy);
      },
    });
  }

  #nativeFunction(fn: AnyFunction, { scopes }: FunctionFacts, number: number, chain: CapturePath): Part {
    const source = builtInByName(fn);
    if (source !== undefined) return { kind: 'builtIn', source };
    const isPromisified = Reflect.get(fn, promisify.custom) === fn;
    const original = scopes[0]?.original ?? scopes[0]?.orig;
    if (isPromisified && typeof original === 'function') {
      const part = this.#partOf(original, chain);
      this.#needs.set(number, [part]);
      return { kind: 'promisified', part };
    }
    const internals = this.#inspector.internalsOf(fn);
    const [target, self, args] = ['[[TargetFunction]]', '[[BoundThis]]', '[[BoundArgs]]'].map((name) =>
      internals.get(name),
    );
    if (typeof target !== 'function')
      throw cannotCopy(chain, 'is a native function, and has no source that could be sent to a worker');
    // A method of a package's object is had from that object, which may be made again where the method cannot be
    // copied.
    const isForeign = Object(self) === self && typeof classOf(Object.getPrototypeOf(self) ?? {}) !== 'object';
    const key = isForeign && Reflect.get(self as object, target.name) === target ? target.name : undefined;
    this.#context.copyUnnamed(self, () => this.#data.addValue(self, [...chain, 'this']));
    const value = this.#data.addValue([key ?? target, self, Array.from(args as unknown[])], [...chain, target.name]);
    return { kind: 'made', maker: 'bound', parts: [], value };
  }
}
