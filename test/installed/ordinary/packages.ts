// One script for each kind of package, written as the package's own README shows it.
import { expect } from 'vitest';
import type { ScriptCases } from '../../support/ordinary-scripts.js';

const SERVER = `
  import { createServer } from 'node:http';
  const server = createServer((request, response) => {
    response.setHeader('content-type', 'application/json').setHeader('x-request-id', 'req_1');
    response.end(JSON.stringify({ url: request.url, auth: request.headers.authorization, seen: request.headers['x-seen'] }));
  }).listen(0, '127.0.0.1').unref();
  await new Promise((resolve) => server.on('listening', resolve));
  const base = 'http://127.0.0.1:' + server.address().port;`;

const DATES = `
  import dayjs from 'dayjs';
  import customParseFormat from 'dayjs/plugin/customParseFormat.js';
  import 'dayjs/locale/de.js';
  import Decimal from 'decimal.js';
  import { z } from 'zod';
  dayjs.extend(customParseFormat);
  if (process.argv.length > 0) dayjs.locale('de');
  const digits = 3;
  Decimal.set({ precision: digits, rounding: Decimal.ROUND_DOWN });
  const Row = z.object({ day: z.string(), n: z.coerce.number() });
  const convert = (given) => {
    const row = Row.parse(given);
    return [dayjs(row.day, 'DD/MM/YYYY').format('D MMMM'), new Decimal(row.n).div(3).toString()];
  };`;

const UNDER_TSX = `import { map } from 'fanray'; ${DATES}
  async function main(): Promise<void> { console.log('=', JSON.stringify(await map(convert, [{ day: '03/04/2024', n: '2' }]))); }
  main();`;

export const PACKAGES: ScriptCases = {
  'dates, decimals and schemas have the plugins and settings of the script, also in nested work': {
    main: `${DATES}
      const rows = [{ day: '03/04/2024', n: '2' }];
      print(await map(convert, rows));
      print(await map((row) => map((inner) => convert(inner), [row]), rows));
      Decimal.set({ precision: 5 });
      print(await remote(convert).remote(rows[0]));`,
    prints: [[['3 April', '0.666']], [[['3 April', '0.666']]], ['3 April', '0.66666']],
  },
  'the same holds under tsx, in CommonJS': {
    files: { 'main.ts': UNDER_TSX },
    args: ['--import', 'tsx', 'main.ts'],
    prints: [[['3 April', '0.666']]],
    only: 'local',
  },
  'settings in a module that only the script imports, and patches of prototypes, reach workers': {
    main: `
      import dayjs from 'dayjs';
      import './setup.mjs';
      print(await map((n) => [dayjs.utc(0).format('HH'), JSON.stringify(n)], [1n]));`,
    files: {
      'setup.mjs': `
        import dayjs from 'dayjs';
        import utc from 'dayjs/plugin/utc.js';
        dayjs.extend(utc);
        BigInt.prototype.toJSON = function () { return this.toString(); };`,
    },
    prints: [[['00', '"1"']]],
  },
  'an HTTP client has its defaults, and its interceptors once however many maps run': {
    main: `${SERVER}
      import axios from 'axios';
      const token = await Promise.resolve('secret');
      axios.defaults.headers.common.Authorization = 'Bearer ' + token;
      const api = axios.create({ baseURL: base, proxy: false });
      api.interceptors.request.use((config) => { config.headers['x-seen'] = (config.headers['x-seen'] ?? '') + '+'; return config; });
      await api.get('/warm');
      const fetchOne = async (path) => [(await api.get(path)).data, (await axios.get(base + path, { proxy: false })).data.auth];
      print(await map(fetchOne, ['/a'], { concurrency: 1 }));
      print(await map(fetchOne, ['/b'], { concurrency: 1 }));`,
    prints: ['/a', '/b'].map((url) => [[{ url, auth: 'Bearer secret', seen: '+' }, 'Bearer secret']]),
  },
  'a new token in a setting does not keep a checkpoint from resuming': {
    main: `
      import dayjs from 'dayjs';
      for (const token of ['old', 'new']) {
        dayjs.token = token;
        print(await map(() => dayjs.token, [0], { checkpoint: process.env.CHECKPOINT }));
      }`,
    prints: [['old'], ['old']],
    only: 'local',
  },
  "an AI client works, and its completion's hidden property arrives": {
    main: `${SERVER}
      import OpenAI from 'openai';
      const client = new OpenAI({ apiKey: process.env.MY_KEY, baseURL: base });
      const [completion] = await map((content) => client.chat.completions.create({ model: 'm', messages: [{ role: 'user', content }] }), ['hi']);
      print([completion, completion._request_id]);`,
    env: { MY_KEY: 'sk-1' },
    prints: [[{ url: '/chat/completions', auth: 'Bearer sk-1' }, 'req_1']],
  },
  'clients of AWS and of a database, a logger, a template and an image library work': {
    main: `
      import { S3Client } from '@aws-sdk/client-s3';
      import Handlebars from 'handlebars';
      import pg from 'pg';
      import pino from 'pino';
      import sharp from 'sharp';
      const { Pool: PgPool } = pg;
      const s3 = new S3Client({ region: 'eu-west-1' });
      const pool = new PgPool({ host: '127.0.0.1', database: 'shop', max: 3 });
      const logger = pino({ level: 'warn' }).child({ job: 'test' });
      Handlebars.registerHelper('loud', (text) => text.toUpperCase());
      const template = Handlebars.compile('Hello {{loud name}}');
      const blank = { create: { width: 4, height: 2, channels: 3, background: 'red' } };
      print(await map(async (name) => [
        await s3.config.region(), pool.options.database, logger.level, template({ name }), (await sharp(blank).raw().toBuffer()).length,
      ], ['ada']));
      print(await map(template, [{ name: 'bob' }]));
      await pool.end();`,
    prints: [[['eu-west-1', 'shop', 'warn', 'Hello ADA', 24]], ['Hello BOB']],
  },
  'a parser that is also listened to loses no row': {
    main: `
      import { Readable } from 'node:stream';
      import { parse } from 'csv-parse';
      const parser = Readable.from(Array.from({ length: 500 }, (_, n) => n + ',x\\n')).pipe(parse());
      let count = 0;
      parser.on('data', () => count++);
      print([(await map(([n]) => Number(n), parser)).length, count]);`,
    prints: [[500, 500]],
  },
  'what would be another value, or must not run twice, is told with a way out that works': {
    main: `
      import fs from 'node:fs';
      import dayjs from 'dayjs';
      const started = dayjs();
      print(await told(() => map(() => started.valueOf(), [0])));
      const at = started.valueOf();
      print((await map(() => dayjs(at).valueOf(), [0]))[0] === at);
      const pipeline = async (name) => new Intl.Collator(name);
      const model = await pipeline('de');
      print(await told(() => map((x) => model.compare(x, 'a'), ['b'])));
      const getModel = perWorker(async () => await pipeline('de'));
      print(await map(async (x) => (await getModel()).compare(x, 'a'), ['b']));
      const out = fs.createWriteStream('out.txt');
      print(await told(() => map((x) => { out.write(x); }, ['row'])));
      const controller = new AbortController();
      print(await told(() => map(() => controller.signal.aborted, [0])));`,
    prints: [
      expect.stringMatching(/`started` .* was made again from its declaration, and differs from the script's/),
      true,
      expect.stringContaining(
        "write `const getModel = perWorker(async () => await pipeline('de'));` and use `(await getModel())`",
      ),
      [1],
      expect.stringMatching(/uses `out`.*Return the rows from the function/),
      expect.stringContaining('the option `signal`'),
    ],
  },
  "the script's actions run once, though their client is made again": {
    main: `
      import fs from 'node:fs';
      import { Db } from 'tiny-db';
      const file = process.cwd() + '/log.txt';
      fs.rmSync(file, { force: true });
      const db = new Db(file);
      db.exec('DELETE');
      await db.insert('row');
      const opened = new Db(file).exec('chained');
      print(await map((x) => db.name + x, [1, 2]));
      print(await told(() => map(() => opened.name, [0])));
      print(fs.readFileSync(file, 'utf8'));`,
    files: {
      'node_modules/tiny-db/package.json': '{ "type": "module", "exports": "./index.js" }',
      'node_modules/tiny-db/index.js': `
        import fs from 'node:fs';
        export class Db {
          name = 'db';
          constructor(file) { this.file = file; }
          exec(text) { fs.appendFileSync(this.file, text + ';'); return this; }
          async insert(text) { this.exec(text); }
        }`,
    },
    prints: [['db1', 'db2'], expect.stringContaining('calls exec(), which must not run twice'), 'DELETE;row;chained;'],
  },
  "a declaration whose action lies in a method of the user's is refused, and a helper's `set` is no setting": {
    main: `
      import fs from 'node:fs';
      import _ from 'lodash';
      class Base { reset() { this.clear(); } clear() { fs.writeFileSync('log.txt', ''); } }
      class Log extends Base {
        constructor(locale) { super(); this.format = new Intl.NumberFormat(locale); }
        static create(locale) { const log = new Log(locale); log.reset(); return log; }
      }
      const log = Log.create('de');
      print(await told(() => map((x) => log.format.format(x), [1])));
      const config = {};
      _.set(config, 'rate', 1);
      config.rate = 5;
      print(await map((x) => _.same(x * config.rate), [10]));`,
    files: {
      'node_modules/lodash/index.js': 'module.exports = { set(to, key, value) { to[key] = value; }, same: (x) => x };',
    },
    prints: [expect.stringMatching(/calls writeFileSync\(\), which must not run twice\. (?!.*perWorker)/), [50]],
    only: 'local',
  },
  'a package that has loaded its own file by a computed name is shipped whole': {
    files: {
      'main.cjs': `
        require('speaker').locale('de');
        const speaker = require('speaker');
        require('fanray').map(() => speaker.greet(), [0]).then((all) => console.log('=', JSON.stringify(all)));`,
      'node_modules/speaker/package.json': '{}',
      'node_modules/speaker/de.js': "module.exports = 'Hallo';",
      'node_modules/speaker/index.js': `
        let word = 'Hello';
        const load = require;
        exports.locale = (name) => { try { word = load('./' + name); } catch {} };
        exports.greet = () => word;`,
    },
    args: ['main.cjs'],
    prints: [['Hallo']],
  },
  'a statement that cannot be repeated is told, and setup() repeats it': {
    main: `
      import settings from 'tweakable';
      settings.tweak('a');
      print(await map(() => settings.tweaks, [0]));
      setup(() => { settings.tweak('b'); });
      print([settings.tweaks, ...(await map(() => settings.tweaks, [0])), ...(await map(() => settings.tweaks, [0]))]);`,
    files: {
      'node_modules/tweakable/index.js': 'module.exports = { tweaks: [], tweak(name) { this.tweaks.push(name); } };',
    },
    prints: [[[]], [['a', 'b'], ['b'], ['b']]],
    warns: ['FANRAY_SETUP_NOT_REPEATED'],
    says: /main\.mjs:3 may change `settings`/,
  },
  'perWorker makes one in each process, tries again after a failure, and closes it': {
    main: `
      import fs from 'node:fs';
      const file = process.cwd() + '/closed.txt';
      let tries = 0;
      const thing = perWorker(async () => {
        if (tries++ === 0) throw new Error('not yet');
        return { id: Math.random() };
      }, { close: () => fs.appendFileSync(file, 'x') });
      const use = async () => (await thing().catch(thing)).id;
      const ids = [...(await map(use, [0, 1, 2], { concurrency: 1 })), ...(await map(use, [0], { concurrency: 1 })), await use(), await use()];
      await shutdown();
      print([new Set(ids).size, fs.readFileSync(file, 'utf8')]);`,
    prints: [[2, 'xx']],
    only: 'local',
  },
  'NODE_DEBUG lists what was copied, imported and made again, and no value': {
    main: `${DATES} const key = 'hunter2'; await map((row) => convert(row).length + key.length, [{ day: '', n: 1 }]);`,
    env: { NODE_DEBUG: 'fanray:shipping' },
    says: /imported: default from dayjs.*copied: key.*repeated: the setting at main\.mjs:7.*made again: Row/s,
    neverSays: /hunter2/,
    only: 'local',
  },
};
