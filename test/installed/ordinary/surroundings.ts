import { expect } from 'vitest';
import type { ScriptCases } from '../../support/ordinary-scripts.js';

export const SURROUNDINGS: ScriptCases = {
  'a function sees the variables, arguments, time zone and locale of its script': {
    main: `
      import 'dotenv/config';
      import { parseArgs } from 'node:util';
      import { token } from './settings.mjs';
      const look = () => [
        process.env.DRY_RUN, process.argv.includes('--dry-run'), parseArgs({ strict: false }).positionals,
        'Bearer ' + process.env.FROM_FILE, token, new Date(0).getHours(), (1234.5).toLocaleString(),
      ];
      print(await map(look, [0]));
      const read = remote(() => { const { LATE } = process.env; return LATE ?? 'unset'; });
      const refs = [read.remote()];
      process.env.LATE = 'set';
      refs.push(read.remote());
      print(await get(refs));
      print(await map(() => process.env.DRY_RUN ?? 'unset', [0], { env: { DRY_RUN: undefined } }));`,
    files: {
      '.env': 'FROM_FILE=abc\n',
      'more.env': 'FROM_MODULE=def\n',
      'settings.mjs':
        "import dotenv from 'dotenv'; dotenv.config({ path: 'more.env', quiet: true }); export const token = process.env.FROM_MODULE;",
    },
    args: ['main.mjs', '--dry-run', 'in.csv'],
    env: { DRY_RUN: '1', TZ: 'Asia/Tokyo', LC_ALL: 'de_DE.UTF-8' },
    prints: [[['1', true, ['in.csv'], 'Bearer abc', 'def', 9, '1.234,5']], ['unset', 'set'], ['unset']],
  },
  'all of process.env can be given, and a stack does not get the AWS key with it': {
    main: `
      const name = ['UN', 'NAMED'].join('');
      for (const env of [process.env, { ...process.env }])
        print(await map(() => [process.env[name], process.env.AWS_SESSION_TOKEN === 'of the driver'], [0], { env }));`,
    env: { UNNAMED: 'here', AWS_SESSION_TOKEN: 'of the driver' },
    prints: [[['here', false]], [['here', false]]],
    only: 'stack',
  },
  'on this machine a variable that no code names is inherited, and process.env can be given': {
    main: `
      const name = ['UN', 'NAMED'].join('');
      print(await map(() => process.env[name], [0]));
      process.env[name] = 'changed';
      print(await map(() => process.env[name], [0]));
      print(await map(() => process.env[name], [0], { env: process.env }));`,
    env: { UNNAMED: 'here' },
    prints: [['here'], ['changed'], ['changed']],
    only: 'local',
  },
  'reading a variable that a stack was not sent is told': {
    main: `
      const name = ['UN', 'NAMED'].join('');
      print(await map(() => process.env[name] ?? 'unset', [0, 1]));`,
    env: { UNNAMED: 'a secret' },
    prints: [['unset', 'unset']],
    warns: ['FANRAY_ENV_NOT_SENT'],
    neverSays: /a secret/,
    only: 'stack',
  },
  'a file that a function on a stack writes, and that the script will not find, is told': {
    main: `
      import { mkdirSync, writeFileSync } from 'node:fs';
      print(await map((name) => {
        mkdirSync('out', { recursive: true });
        writeFileSync('out/' + name, 'picture');
        return 'ok';
      }, ['a.png']));`,
    prints: [['ok']],
    warns: ['FANRAY_FILE_NOT_RETURNED'],
    says: /wrote "out\/a.png"/,
    only: 'stack',
  },
  'a file that a stack was not sent is told, and included and temporary files are not': {
    main: `
      import { readFileSync, writeFileSync } from 'node:fs';
      import { tmpdir } from 'node:os';
      const read = (name) => {
        writeFileSync(tmpdir() + '/copy', readFileSync('data/' + name));
        return readFileSync(tmpdir() + '/copy', 'utf8');
      };
      print(await map(read, ['a.json'], { include: ['data'] }));
      print(await map(read, ['a.json']).catch((error) => error.cause.code));`,
    files: { 'data/a.json': '1' },
    prints: [['1'], 'ENOENT'],
    warns: ['FANRAY_FILE_NOT_SENT'],
    says: /did not find "data\/a.json".*`include`/,
    only: 'stack',
  },
  'a native package that a bundled one loads through createRequire is found from a script in a subfolder': {
    args: ['scripts/main.mjs'],
    files: {
      'scripts/main.mjs':
        "import { map } from 'fanray'; import { infer } from 'model'; console.log('=', JSON.stringify(await map((x) => infer(x), [2])));",
      'node_modules/model/package.json': '{ "type": "module", "main": "index.js", "dependencies": { "engine": "*" } }',
      'node_modules/model/index.js':
        "import { createRequire } from 'node:module'; const load = createRequire(import.meta.url); export const infer = load('engine');",
      'node_modules/engine/package.json': '{ "gypfile": true }',
      'node_modules/engine/index.js': 'module.exports = (x) => x * 2;',
    },
    prints: [[4]],
  },
  'a checkpoint made under another value of a variable says so': {
    main: `
      const run = (options) => map(() => process.env.DRY_RUN ?? 'live', [0], { checkpoint: process.env.CHECKPOINT, ...options });
      print(await run());
      delete process.env.DRY_RUN;
      print(await run());`,
    env: { DRY_RUN: '1' },
    prints: [['1'], ['1']],
    warns: ['FANRAY_CHECKPOINT_SURROUNDINGS'],
    says: /another value of DRY_RUN/,
  },
  'workers load the branch of a package that the conditions choose': {
    main: "import { branch } from 'two-ways'; print(await map(() => branch, [0]));",
    files: {
      'node_modules/two-ways/package.json':
        '{ "type": "module", "exports": { "development": "./dev.js", "default": "./live.js" } }',
      'node_modules/two-ways/dev.js': "export const branch = 'development';",
      'node_modules/two-ways/live.js': "export const branch = 'live';",
    },
    args: ['--conditions=development', 'main.mjs'],
    prints: [['development']],
  },
  'a failure can be written as JSON, and a mistyped option does not show its value': {
    main: `
      const [error] = await map((x) => { throw new RangeError('too big', { cause: 7 }); }, [{ id: 1n }], { safeExceptions: true });
      print(error);
      print(await told(() => init({ credential: { accessKeyId: 'AKIA1', secretAccessKey: 'hunter2' } })));
      print(await told(() => map(String, [1], { timeoutMs: 'hunter2' })));`,
    prints: [
      expect.objectContaining({
        name: 'TaskError',
        message: expect.stringContaining('too big'),
        arg: { id: '1' },
        cause: { name: 'RangeError', message: 'too big', cause: 7 },
      }),
      'init: there is no option "credential" (given as an object). The nearest is `credentials`.',
      expect.stringMatching(/timeoutMs.*but is a string\.$/),
    ],
  },
};
