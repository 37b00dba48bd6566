import type { ScriptCases } from '../../support/ordinary-scripts.js';

export const MODULES: ScriptCases = {
  "workers have the state that the script has given to the user's modules": {
    main: `
      import { Config, convert, loadRates, options, remember, recall } from './money.mjs';
      import legacy from './legacy.cjs';
      const look = (x) => [convert(x), options.round, recall('k'), Config.unit, legacy.greet()];
      await loadRates(2);
      options.round = 'up';
      remember('k', 'v');
      Config.unit = 'EUR';
      legacy.setName('Ada');
      print(await map(look, [10]));
      await loadRates(3);
      print(await remote(look).remote(10));`,
    files: {
      'money.mjs': `
        let rates = {};
        const notes = new Map();
        export const options = { round: 'down' };
        export class Config { static unit = 'USD'; }
        export async function loadRates(eur) { rates = { eur }; }
        export const convert = (x) => x * rates.eur;
        export const remember = (key, value) => notes.set(key, value);
        export const recall = (key) => notes.get(key);`,
      'legacy.cjs':
        "var name = 'nobody'; exports.setName = function (given) { name = given; }; exports.greet = function () { return 'Hi ' + name; };",
    },
    prints: [[[20, 'up', 'v', 'EUR', 'Hi Ada']], [30, 'up', 'v', 'EUR', 'Hi Ada']],
  },
  'a module has one variable, one class and one symbol, however they are reached': {
    main: `
      import { run, Status } from './lib.mjs';
      print(await run());
      const wanted = Status.OK;
      print(await map(() => wanted === Status.OK, [0]));`,
    files: {
      'lib.mjs': `
        import { map } from 'fanray';
        let n = 0;
        class Secret {}
        const tag = Symbol('tag');
        export const Status = { OK: { code: 200 } };
        export function bump() { n++; return { [tag]: new Secret() }; }
        export const run = () => map(() => [bump()[tag] instanceof Secret, n], [0]);`,
    },
    prints: [[[true, 1]], [true]],
    warns: ['FANRAY_CAPTURED_WRITE'],
  },
  'state that is not data, a value that differs in each worker and an action at the top of a module are told': {
    main: `
      import { connect, describe } from './db.mjs';
      connect();
      print((await map(() => describe()[0], [0])));`,
    files: {
      'db.mjs': `
        import fs from 'node:fs';
        let client;
        const startedAt = Date.now();
        fs.rmSync('nothing.txt', { force: true });
        export function connect() { client = new TextEncoder(); }
        export const describe = () => [typeof client, startedAt];`,
    },
    prints: [['undefined']],
    warns: ['FANRAY_MODULE_STATE', 'FANRAY_MODULE_STATE', 'FANRAY_MODULE_ACTION'],
  },
  'JSON, globals and replaced functions are as the script left them, and setup() counts once': {
    files: {
      'main.cjs': `
        const { map, setup } = require('fanray');
        const config = require('./config.json');
        const fees = require('./fees.cjs');
        config.rate = 5;
        global.unit = 'EUR';
        fees.format = (n) => '~' + n;
        setup(() => fees.add(2));
        map((x) => fees.format(fees.total(x * config.rate)) + global.unit, [10]).then((all) => console.log('=', JSON.stringify(all)));`,
      'config.json': '{ "rate": 1 }',
      'fees.cjs': `
        const fees = [];
        exports.add = (fee) => { fees.push(fee); };
        exports.total = (x) => fees.reduce((a, b) => a + b, x);
        exports.format = String;`,
    },
    args: ['main.cjs'],
    prints: [['~52EUR']],
  },
  'a constant that comes out otherwise on a worker, and a setting in a function that only the script calls, are told': {
    main: `
      import { init as prepare, look } from './money.mjs';
      prepare(3);
      process.env.RATE = '7';
      await map(look, [2]);`,
    files: {
      'money.mjs': `
        import Decimal from 'decimal.js';
        const rate = Number(process.env.RATE ?? 1);
        export function init(precision) { Decimal.set({ precision }); }
        export const look = (x) => new Decimal(x).times(rate).toString();`,
    },
    warns: ['FANRAY_SETUP_NOT_REPEATED', 'FANRAY_MODULE_STATE'],
    says: /money\.mjs:4 may change `Decimal`.*`rate`/s,
  },
  'a client that a module makes lazily, and its cache, draw no warning': {
    main: "import { encode } from './lazy.mjs'; print([encode('a'), ...(await map(encode, ['ab', 'a']))]);",
    files: {
      'lazy.mjs': `
        let encoder;
        const sizes = new Map();
        export function encode(text) {
          if (!encoder) encoder = new TextEncoder();
          if (!sizes.has(text)) sizes.set(text, encoder.encode(text).length);
          return sizes.get(text);
        }`,
    },
    prints: [[1, 2, 1]],
  },
};
