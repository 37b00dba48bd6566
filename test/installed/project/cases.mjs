// The table of shipping cases. `shipping.test.ts` also turns this file into CommonJS and TypeScript, line for line.
import assert from 'node:assert';
import { EventEmitter } from 'node:events';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { Socket } from 'node:net';
import * as path from 'node:path';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { fromModule, imap, map, ShippingError, TaskError } from 'fanray';
import shout from 'plain-package';
import sharp from 'sharp';
import { whole } from 'whole-package';
import { linked } from 'workspace-package';
import { client, failInModule, Shape, scale as times, useClient } from './library.mjs';

if (process.env.IS_WORKER) throw new Error("the script's top level ran on a worker");

const load = createRequire(import.meta.url);
const { basename } = load('node:path');
const FACTOR = 3;
const KEY = Symbol('key');
const unusedSocket = new Socket();
const compress = promisify(gzip);
let calls = 0;

function isEven(n /*: number*/) {
  return n === 0 || isOdd(n - 1);
}
function isOdd(n /*: number*/) {
  return n !== 0 && isEven(n - 1);
}
function count() {
  calls++;
}

class Polygon extends Shape {
  static made = 0;
  static #unit = 'cm';
  static describe = () => `${Polygon.made} in ${Polygon.#unit}`;
  static emitter = new EventEmitter();
  static setUnit(unit /*: string*/) {
    Polygon.#unit = unit;
  }
  #sides;
  constructor(sides /*: number*/) {
    super();
    this.#sides = sides;
    Polygon.made++;
  }
  get sides() {
    return this.#sides;
  }
}
class Square extends Polygon {
  constructor() {
    super(4);
  }
  [KEY]() {
    return `${super.kind()} with ${this.sides}`;
  }
}

function Legacy() {}
Legacy.prototype.greet = () => 'hello';

const one = async (fn, arg, options) => (await map(fn, [arg], { ...options, env: { IS_WORKER: '1' } }))[0];
const gives = async (fn, arg, expected, options) => assert.deepStrictEqual(await one(fn, arg, options), expected);

async function refuses(fn, message, options) {
  const results = imap(fn, [0], options);
  await assert.rejects(
    results.next(),
    (error) => error instanceof ShippingError && assert.match(error.message, message) === undefined,
  );
  assert.strictEqual(results.stats.invocations, 0);
}

/** The first frame of what `fn` throws must be the line of `file` that has the comment `thrown by <who>`. */
async function throwsAt(fn, file, who) {
  const { cause } = await one(fn, 0, { safeExceptions: true });
  const line =
    fs
      .readFileSync(file, 'utf8')
      .split('\n')
      .findIndex((text) => text.endsWith(`// thrown by ${who}`)) + 1;
  assert.ok(cause.stack.split('\n')[1].includes(`${path.resolve(file)}:${line}:`), cause.stack);
}

function failInHelper() {
  throw new Error('helper'); // thrown by a helper
}

const cases = {
  'an export': () => gives(times, 2, 20),
  'an export whose module makes a client': () => gives(useClient, 0, 'connected'),
  'fromModule, by path and by URL': async () => {
    await gives(fromModule('library.mjs', 'scale'), 1, 10);
    await gives(fromModule(new URL('./typed.ts', import.meta.url)), 1, 'aliased 1');
  },
  'imports of every form': () =>
    gives(
      (x) => [times(x), shout('a'), path.join('a', 'b'), basename('c/d'), typeof fs.statSync, linked, client.state],
      1,
      [10, 'A!', 'a/b', 'd', 'function', 'linked', 'connected'],
    ),
  'modules loaded inside the function': () =>
    gives(async () => [(await import('./library.mjs')).scale(1), load('plain-package')('b')], 0, [10, 'B!']),
  'constants from every enclosing scope': async () => {
    const adding = (a) => (b) => (x) => ({ sum: x * FACTOR + a + b, a });
    for (const b of [1, 2]) await gives(adding(100)(b), 10, { sum: 130 + b, a: 100 });
  },
  'two closures of one source': () => {
    const [a, b] = [1, 2].map((k) => () => k);
    return gives(() => [a(), b()], 0, [1, 2]);
  },
  'mutually recursive functions': () => gives(isEven, 7, false),
  'a variable that functions share, copied afresh for each call': async () => {
    calls = 5;
    for (const _ of [1, 2]) await gives(() => count() ?? calls, 0, 6);
    assert.strictEqual(calls, 5);
  },
  'data as it was at the call': async () => {
    const table = new Map([['k', [1n]]]);
    const alias = { table };
    const result = one(() => [table.get('k'), alias.table === table]);
    table.clear();
    assert.deepStrictEqual(await result, [[1n], true]);
  },
  'functions inside data': () => {
    const steps = {
      list: [Math.sqrt, times],
      byName: new Map([['less', (x) => x - FACTOR]]),
      async twice(x) {
        return 2 * this.list[0](x);
      },
    };
    return gives(async (x) => [steps.list[1](x), steps.byName.get('less')(x), await steps.twice(x)], 9, [90, 6, 6]);
  },
  'classes with bases, static and private fields': () => {
    Polygon.made = 7;
    Polygon.setUnit('m');
    const use = () => [
      new Square()[KEY](),
      Polygon.describe(),
      Square.name,
      Square.emitter instanceof EventEmitter,
      new Legacy().greet(),
    ];
    return gives(use, 0, ['shape with 4', '8 in m', 'Square', true, 'hello']);
  },
  'accessors and hidden keys': () => {
    const box = {
      held: 1,
      [KEY]: 2,
      get value() {
        return this.held;
      },
      set value(x) {
        this.held = 10 * x;
      },
    };
    return gives((x) => [Object.assign(box, { value: x }).value, box[KEY]], 4, [40, 2]);
  },
  'a package that relies on sloppy mode': () => gives((text) => load('old-package')(text), '[1]', [1]),
  'a setting read through a module': () => {
    const file = load('node:process').env.CASES_FILE;
    return gives(() => file, 0, process.env.CASES_FILE);
  },
  'a static field that has come to hold an instance': () => {
    class Registry {
      static all = [];
      kind = 'registry';
    }
    Registry.all.push(new Registry());
    return gives(() => Registry.all[0] instanceof Registry, 0, true);
  },
  "refusing a package's closure by the package's name": () => {
    const use = (cached) => refuses(() => cached(), /uses `cached`, which was made by the package old-package/);
    return use(load('old-package').cached());
  },
  "a package's closure, made again from its declaration": () => {
    const cached = load('old-package').cached();
    return gives(() => cached().has(cached), 0, false);
  },
  'two classes of the same name': () => gives(async () => (await import('./twins.mjs')).names, 0, ['Shape', 'Shape']),
  "Node's own functions": async () => {
    const { realpath } = fs.promises;
    await gives((root) => realpath(root), '/', '/');
    await gives(String, 1, '1');
    await gives(path.extname, 'a.txt', '.txt');
    await gives(async (text) => (await compress(text))[0], 'a', 0x1f);
  },
  'fanray itself': () => gives(() => new TaskError('x').name, 0, 'TaskError'),
  'CommonJS that requires a built-in, with top-level await and import.meta.url': () =>
    gives(fromModule('modern.mjs'), 0, ['A!', 'awaited', 'modern.mjs']),
  'included files': () => {
    const read = (name) => [fs.readFileSync(name, 'utf8'), fs.readFileSync(new URL(name, import.meta.url), 'utf8')];
    return gives(read, 'data/deep/words.txt', ['words', 'words'], { include: ['data'] });
  },
  'an external package, with its files and dependencies': () =>
    gives(() => whole(), 0, 'FROM A FILE!', { external: ['whole-package'] }),
  'a native package': () => {
    const create = { width: 4, height: 2, channels: 3, background: 'red' };
    return gives(async () => (await sharp({ create }).resize(2).raw().toBuffer()).length, 0, 6);
  },
  'stack traces': async () => {
    await throwsAt(failInModule, 'library.mjs', 'a module');
    await throwsAt(fromModule('typed.ts', 'fail'), 'typed.ts', 'TypeScript');
    await throwsAt(() => failInHelper(), process.env.CASES_FILE, 'a helper');
    const inline = (x) => {
      throw new Error(times(x)); // thrown by a closure with imports
    };
    await throwsAt(inline, process.env.CASES_FILE, 'a closure with imports');
  },
  'refusing a client, with the chain that led to it': () => {
    const settings = { db: { socket: unusedSocket } };
    const query = () => settings.db;
    const lookUp = () => query();
    return refuses(
      lookUp,
      /^lookUp\(\) uses `query`, which uses `settings\.db\.socket`, which is an instance of Socket.*Create it inside/,
    );
  },
  'a bound function': () => {
    const bound = isEven.bind(null);
    return gives((x) => bound(x), 2, true);
  },
  '`this` from outside': () =>
    ({
      k: 3,
      run() {
        return gives(() => this.k, 0, 3);
      },
    }).run(),
  'refusing a `this` that can no longer be seen': () =>
    refuses(
      {
        make() {
          return () => this.k;
        },
      }.make(),
      /uses `this` from the code around it/,
    ),
  'refusing a variable that has no value yet': async () => {
    await refuses(() => later, /`later`, which has no value yet/);
    const later = 1;
  },
  'refusing an addon built for another machine': () =>
    refuses(() => load('foreign-addon'), /^foreign-addon has a native addon, but none is installed for the workers/),
  'refusing what is not there': async () => {
    await refuses(fromModule('library.mjs', 'absent'), /library\.mjs has no export named "absent"/);
    await refuses(fromModule('absent.mjs'), /Could not resolve.*absent\.mjs/);
    await refuses(() => 0, /`include` names "absent\.txt"/, { include: ['absent.txt'] });
    await refuses(() => 0, /`external` names "absent", which is not installed/, { external: ['absent'] });
  },
};

async function main() {
  const report = {};
  for (const [name, run] of Object.entries(cases))
    report[name] = await run().then(
      () => 'ok',
      (error) => String(error.stack),
    );
  fs.writeFileSync(process.env.CASES_REPORT, JSON.stringify(report));
}

main();
