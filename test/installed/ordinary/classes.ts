import { expect } from 'vitest';
import type { ScriptCases } from '../../support/ordinary-scripts.js';

const SHAPES = `
  class Shape { describe() { return this.constructor.name + ' of ' + this.area(); } }
  class Square extends Shape { constructor(side) { super(); this.side = side; } area() { return this.side ** 2; } }
  class Account {
    #balance;
    constructor(balance) { if (balance === undefined) throw new Error('no balance'); this.#balance = balance; }
    get balance() { return this.#balance; }
    deposit(n) { this.#balance += n; return this; }
  }
  class Color { static RED = new Color('red'); constructor(name) { this.name = name; } }
  class Tally extends Map { total() { return [...this.values()].reduce((a, b) => a + b); } }
  class NotFound extends Error { name = 'NotFound'; get status() { return 404; } }`;

export const CLASSES: ScriptCases = {
  "instances of the user's classes travel as items, results, captures and errors": {
    main: `${SHAPES}
      import { Point, origin } from './point.mjs';
      print(await map((shape) => shape.describe(), [new Square(2)]));
      print(await map((one) => one.shape.describe(), (function* () { yield { shape: new Square(3) }; })()));
      const [square] = await map((side) => new Square(side), [4]);
      print([square instanceof Square, square.area()]);
      const [unit, savings, tally] = [new Square(1), [new Account(5)], new Tally([['a', 2]])];
      print(await map((n) => [unit instanceof Shape, savings[0].balance, tally.total()], [0]));
      print((await map((account) => account.deposit(1), [new Account(1)]))[0].balance);
      print(await map((color) => color === Color.RED, [Color.RED]));
      const [error] = await map(() => { throw new NotFound('gone'); }, [0], { safeExceptions: true });
      print([error.cause instanceof NotFound, error.cause.status, error.cause.message]);
      const [moved] = await map((n) => origin().moved(n), [3]);
      print([moved instanceof Point, moved.x]);`,
    files: {
      'point.mjs': `
        export class Point { constructor(x) { this.x = x; } moved(by) { return new Point(this.x + by); } }
        export const origin = () => new Point(0);`,
    },
    prints: [['Square of 4'], ['Square of 9'], [true, 16], [[true, 5, 2]], 2, [true], [true, 404, 'gone'], [true, 3]],
  },
  'they travel as objects, between tasks that never name them, and through a stream and a replay': {
    main: `${SHAPES}
      const describe = remote((shape) => shape.describe());
      print(await describe.remote(put(new Square(2))));
      print(await describe.remote(remote((side) => new Square(side)).remote(3)));
      print((await stream.from([new Square(1)]).map((one) => new Square(one.area() + 1)).toArray())[0].describe());
      for (let run = 0; run < 2; run++) {
        const results = imap((n) => new Account(n), [7], { checkpoint: process.env.CHECKPOINT });
        for await (const account of results) print([account.balance, results.stats.replayed]);
      }`,
    prints: ['Square of 4', 'Square of 9', 'Square of 4', [7, 0], [7, 1]],
  },
  "they are an actor's state, and survive its sleep": {
    main: `${SHAPES}
      class Drawing {
        shapes = [];
        account = new Account(0);
        layer = { owner: this };
        #added = 0;
        add(shape) { this.shapes.push(shape); this.account.deposit(++this.#added); }
        exit() { process.exit(1); }
        describe() { return [this.shapes.map((shape) => shape.describe()), this.account.balance, this.layer.owner === this, this.#added]; }
      }
      const drawing = actor(Drawing, { maxRestarts: 2 }).remote();
      await drawing.add.remote(new Square(2));
      await told(() => drawing.exit.remote());
      print(await drawing.describe.remote());`,
    prints: [[['Square of 4'], 1, true, 1]],
  },
  'a class of a package travels once it is registered': {
    main: `
      import Decimal from 'decimal.js';
      print(await told(() => map((d) => d.plus(1), [new Decimal(1)])));
      registerClass(Decimal, { name: 'Decimal', encode: (d) => d.toString(), decode: (text) => new Decimal(text) });
      const fee = { flat: new Decimal('0.1') };
      const [sum] = await map((d) => d.plus(fee.flat), [new Decimal('0.2')]);
      print([sum instanceof Decimal, sum]);`,
    prints: [expect.stringContaining('registerClass()'), [true, '0.3']],
  },
  'methods with computed names, `this` and bound methods work': {
    main: `
      const hook = Symbol('hook');
      class Base { [hook](x) { return x; } apply(x) { return this[hook](x) + this.extra(); } }
      const taxed = (name) => class extends Base { [hook](x) { return x * 2; } [name]() { return 1; } ['literal']() {} };
      const Taxed = taxed('extra');
      print(await map((x) => new Taxed().apply(x), [10]));
      class Job {
        #offset = 100;
        format = new Intl.NumberFormat('de');
        twice = (x) => this.work(x) * 2;
        constructor(factor) { this.factor = factor; }
        work(x) { return x * this.factor; }
        async run(xs) {
          await null;
          return [
            await map((x) => this.work(x), xs), await map(this.work.bind(this), xs), await map(this.twice, xs),
            await map((x) => x + this.#offset, xs), await map((x) => this.format.format(x / 2), xs),
          ];
        }
      }
      print(await new Job(3).run([1]));
      const job = new Job(5);
      print(await told(() => map(job.work, [1])));
      print(await map((x) => job.work(x), [1]));`,
    prints: [[21], [[3], [3], [6], [101], ['0,5']], expect.stringContaining('(x) => object.method(x)'), [5]],
  },
  'boxed primitives, blobs, files, overlapping views and proxies are as in the script': {
    main: `
      const [[number, blob, file]] = await map((x) => x, [[Object(1), new Blob(['ab'], { type: 'text/plain' }), new File(['c'], 'c.txt', { lastModified: 5 })]]);
      print([number instanceof Number, await blob.text(), blob.type, file.name, file.lastModified]);
      const floats = new Float32Array(1);
      const bits = new Uint32Array(floats.buffer);
      print(await map((x) => { floats[0] = x; return bits[0]; }, [1]));
      const prices = new Proxy({ tea: 2 }, { get: (target, key) => target[key] ?? 9 });
      print(await map((name) => prices[name] + 1, ['tea', 'cake']));`,
    prints: [[true, 'ab', 'text/plain', 'c.txt', 5], [0x3f800000], [3, 10]],
  },
};
