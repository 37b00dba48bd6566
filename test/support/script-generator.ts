// Writes random scripts from a seed: a module of the user's, and a script that maps a function over what both declare.
import { Random } from '../simulation/random.js';

export interface GeneratedScript {
  /** By path. The script calls `globalThis.run` with what `map` gives. `MAP` stands for where it imports `map` from. */
  files: Record<string, string>;
  main: string;
  /** Whether the function writes to nothing outside it, and so deserves neither a warning nor a refusal. */
  isPure: boolean;
}

/** Some declarations, and an expression of `x` that uses them. */
interface Feature {
  code: string;
  /** The names that the expression and the change use. */
  names: string[];
  use: string;
  /** A statement for the script to run before the map. */
  change?: string;
  writes?: boolean;
}

/** `a` is a fresh name, `n` a number, and `inner` an expression of `x` that is in scope. */
type Maker = (a: string, n: number, inner: string) => Feature;

const MAKERS: Maker[] = [
  (a, n) => ({ code: `const ${a} = ${n};`, names: [a], use: `x * ${a}` }),
  (a, n, inner) => ({ code: `function ${a}(x) { return ${n} + ${inner}; }`, names: [a], use: `${a}(x)` }),
  (a, n, inner) => ({ code: `const ${a} = ((k) => (x) => k + ${inner})(${n});`, names: [a], use: `${a}(x)` }),
  (a, n) => ({
    code: `let ${a}v = 1; const ${a}set = (v) => { ${a}v = v; }; const ${a} = () => ${a}v;`,
    names: [a, `${a}set`],
    use: `${a}()`,
    change: `${a}set(${n});`,
  }),
  (a, n) => ({
    code: `const ${a} = { deep: { n: 1 } };`,
    names: [a],
    use: `${a}.deep.n`,
    change: `${a}.deep.n = ${n};`,
  }),
  (a, n) => ({ code: `const ${a} = [1];`, names: [a], use: `${a}.length + ${a}.at(-1)`, change: `${a}.push(${n});` }),
  (a, n) => ({
    code: `const ${a} = Array.from([1, 2]); function ${a}add(v) { const list = ${a}; list.push(v); }`,
    names: [a, `${a}add`],
    use: `${a}.length`,
    change: `${a}add(${n});`,
  }),
  (a, n) => ({
    code: `const ${a}m = new Map(); const ${a} = { put(v) { ${a}m.set('k', v); }, read: () => ${a}m.get('k') ?? 0 };`,
    names: [a],
    use: `${a}.read()`,
    change: `${a}.put(${n});`,
  }),
  (a, n) => ({
    code: `const ${a} = { n: 1, put(v) { this.n = v; }, get twice() { return 2 * this.n; } };`,
    names: [a],
    use: `${a}.twice`,
    change: `${a}.put(${n});`,
  }),
  (a, n) => ({
    code: `const ${a} = (() => { let v = 0; return { put(k) { v = k; }, read: () => v }; })();`,
    names: [a],
    use: `${a}.read()`,
    change: `${a}.put(${n});`,
  }),
  (a, n, inner) => ({
    code: `class C${a} { #k = ${n}; #m(x) { return ${inner}; } at(x) { return this.#k + this.#m(x); } }`,
    names: [`C${a}`],
    use: `new C${a}().at(x)`,
  }),
  (a, n) => ({
    code: `class C${a} { #k = 1; set k(v) { this.#k = v; } get k() { return this.#k; } } const ${a} = new C${a}();`,
    names: [a],
    use: `${a}.k`,
    change: `${a}.k = ${n};`,
  }),
  (a, n) => ({
    code: `class C${a} { list = []; add(v) { this.list.push(v); } } const ${a} = new C${a}();`,
    names: [a, `C${a}`],
    use: `${a}.list.length + Number(${a} instanceof C${a})`,
    change: `${a}.add(${n});`,
  }),
  (a, n) => ({
    code: `class C${a} { static k = 1; static at() { return this.k; } }`,
    names: [`C${a}`],
    use: `C${a}.at()`,
    change: `C${a}.k = ${n};`,
  }),
  (a, n) => ({
    code: `class C${a} { static #k = 1; static put(v) { C${a}.#k = v; } static at() { return C${a}.#k; } }`,
    names: [`C${a}`],
    use: `C${a}.at()`,
    change: `C${a}.put(${n});`,
  }),
  (a, n, inner) => ({
    code: `const ${a}k = 'm' + ${n}; class B${a} { m${n}() { return 0; } } class C${a} extends B${a} { [${a}k](x) { return super.m${n}() + ${inner}; } }`,
    names: [`C${a}`],
    use: `new C${a}().m${n}(x)`,
  }),
  (a, n) => ({
    code: `const ${a}k = 'f' + ${n}; class C${a} { [${a}k] = ${n}; }`,
    names: [`C${a}`],
    use: `new C${a}().f${n}`,
  }),
  (a, n) => ({
    code: `const ${a}s = Symbol(); function ${a}() { return { [${a}s]: ${n} }; }`,
    names: [a, `${a}s`],
    use: `${a}()[${a}s]`,
  }),
  (a, n) => ({
    code: `const ${a} = { A: { n: ${n} }, B: {} }; const ${a}pick = ${a}.A;`,
    names: [a, `${a}pick`],
    use: `Number(${a}pick === ${a}.A)`,
  }),
  (a, n) => ({
    code: `function C${a}(k) { this.k = k; } C${a}.prototype.at = function (x) { return this.k * x; }; const ${a} = new C${a}(${n});`,
    names: [a],
    use: `${a}.at(x)`,
  }),
  (a, n) => ({
    code: `const ${a}o = { k: ${n}, at(y, x) { return this.k + x + y; } }; const ${a} = ${a}o.at.bind(${a}o, 1);`,
    names: [a, `${a}o`],
    use: `${a}(x)`,
    change: `${a}o.k++;`,
  }),
  (a, n) => ({
    code: `const ${a} = new Proxy({}, { get: (_, key) => String(key).length + ${n} });`,
    names: [a],
    use: `${a}.abc`,
  }),
  (a, n) => ({
    code: `const ${a}d = ${n % 3}; const ${a} = new Intl.NumberFormat('en', { minimumFractionDigits: ${a}d });`,
    names: [a],
    use: `${a}.format(x).length`,
  }),
  (a, n) => ({
    code: `let ${a}c; function ${a}() { ${a}c ??= Array(${n}).fill(0); return ${a}c.length; }`,
    names: [a],
    use: `${a}()`,
    change: `${a}();`,
  }),
  (a, n) => ({
    code: `var ${a}; for (var ${a}i = 0; ${a}i < ${n}; ${a}i++) ${a} = () => ${a}i;`,
    names: [a],
    use: `${a}()`,
  }),
  (a) => ({
    code: `let ${a}n = 0; function ${a}() { return ++${a}n; }`,
    names: [a],
    use: `${a}()`,
    change: `${a}();`,
    writes: true,
  }),
  (a) => ({
    code: `class C${a} { static #n = 0; static next() { return this.#n++; } }`,
    names: [`C${a}`],
    use: `C${a}.next()`,
    writes: true,
  }),
  (a) => ({
    code: `const ${a} = { n: 0, get next() { return this.n++; } };`,
    names: [a],
    use: `${a}.next`,
    writes: true,
  }),
  (a) => ({ code: `const ${a} = new Set();`, names: [a], use: `${a}.add(x).size`, writes: true }),
  (a) => ({
    code: `class C${a} { n = 0; next() { return this.n++; } } const ${a} = new C${a}();`,
    names: [a],
    use: `${a}.next()`,
    writes: true,
  }),
  (a) => ({
    code: `const ${a} = (() => { let n = 0; return () => n++; })();`,
    names: [a],
    use: `${a}()`,
    writes: true,
  }),
];

/** Each wraps statements in a scope of some kind. */
const SCOPES: ((body: string) => string)[] = [
  (body) => body,
  (body) => `{ ${body} }`,
  (body) => `(function () { ${body} })();`,
  (body) => `for (const once of [1]) { ${body} }`,
  (body) => `(async () => { await null; ${body} })();`,
  (body) => `new (class { go() { ${body} } })().go();`,
];

const CALLS: ((sum: string) => string)[] = [
  (sum) => `run(map((x) => ${sum}, ITEMS));`,
  (sum) => `function work(x) { return ${sum}; } run(map(work, ITEMS));`,
  (sum) => `run(map(async (x, i) => i + ${sum}, ITEMS));`,
  (sum) =>
    `class Job { #k = 2; at(x) { return ${sum}; } go() { return map((x) => this.#k * this.at(x), ITEMS); } } run(new Job().go());`,
  (sum) =>
    `class Box { constructor(x) { this.x = x; } at() { const { x } = this; return ${sum}; } } run(map((box) => box.at(), ITEMS.map((x) => new Box(x))));`,
];

export function generateScript(seed: number): GeneratedScript {
  const random = new Random(seed);
  const below = (limit: number): number => random.below(limit);
  const pick = <T>(list: readonly T[]): T => random.pick(list);
  let count = 0;
  const declare = (most: number, visible: readonly Feature[]): Feature[] => {
    const features: Feature[] = [];
    for (let left = below(most + 1); left > 0; left--) {
      const inner = [...visible, ...features].length > 0 && below(2) ? pick([...visible, ...features]) : undefined;
      features.push(pick(MAKERS)(`v${count++}`, 2 + below(7), inner?.use ?? 'x'));
    }
    return features;
  };
  const changes = (features: readonly Feature[]): string =>
    features.map(({ change }) => (below(3) ? (change ?? '') : '')).join(' ');
  const codeOf = (features: readonly Feature[]): string => features.map(({ code }) => code).join('\n');

  const [isMainEsm, style] = [below(2) === 0, below(3)];
  const isLibEsm = isMainEsm && below(3) > 0;
  const inLib = declare(3, []);
  const names = inLib.flatMap((feature) => feature.names);
  // The script takes the names one by one, or through the module's object.
  const qualify = (text: string): string =>
    style === 0 ? text.replace(/\b[CB]?v\d+\w*/g, (name) => (names.includes(name) ? `lib.${name}` : name)) : text;
  const imported = inLib.map((feature) => ({
    ...feature,
    use: qualify(feature.use),
    change: feature.change && qualify(feature.change),
  }));
  const atTop = declare(2, imported);
  const nested = declare(2, [...imported, ...atTop]);
  const all = [...imported, ...atTop, ...nested];
  const lib = isLibEsm ? 'lib.mjs' : 'lib.cjs';
  const binding = style === 0 ? (isLibEsm ? '* as lib' : 'lib') : `{ ${names.join(', ')} }`;
  const head = isMainEsm
    ? `import { map } from 'MAP'; import ${binding} from './${lib}';`
    : `const { map } = require('MAP'); const ${binding} = require('./${lib}');`;
  const call = pick(CALLS)(['x', ...all.map(({ use }) => `(${use})`)].join(' + ')).replaceAll('ITEMS', '[1, 2, 3, 4]');
  const main = isMainEsm ? 'main.mjs' : 'main.cjs';
  return {
    main,
    isPure: !all.some(({ writes }) => writes),
    files: {
      [lib]: `${codeOf(inLib)}\n${isLibEsm ? 'export' : 'module.exports ='} { ${names.join(', ')} };\n`,
      [main]: `${head}\n${codeOf(atTop)}\n${changes([...imported, ...atTop])}\n${pick(SCOPES)(`${codeOf(nested)}\n${changes(nested)}\n${pick(SCOPES)(call)}`)}\n`,
    },
  };
}
