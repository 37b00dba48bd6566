import { beforeAll, describe, test } from 'vitest';
import { backendEnvs, installedProject } from '../support/installed.js';
import { checkScript } from '../support/ordinary-scripts.js';
import { CLASSES } from './ordinary/classes.js';
import { HOSTS } from './ordinary/hosts.js';
import { MODULES } from './ordinary/modules.js';
import { PACKAGES } from './ordinary/packages.js';
import { STATE } from './ordinary/state.js';
import { SURROUNDINGS } from './ordinary/surroundings.js';
import { WARNINGS } from './ordinary/warnings.js';

let project: string;
beforeAll(() => {
  project = installedProject({}, [
    'axios',
    'csv-parse',
    'dayjs',
    'decimal.js',
    'dotenv',
    'handlebars',
    'istanbul-lib-instrument',
    'openai',
    'pg',
    'pino',
    'pino-pretty',
    'sharp',
    'tsx',
    'zod',
  ]);
});

describe.each(backendEnvs())('on the %s backend', (backend, env) => {
  const cases = Object.entries({
    ...SURROUNDINGS,
    ...PACKAGES,
    ...MODULES,
    ...CLASSES,
    ...WARNINGS,
    ...HOSTS,
    ...STATE,
  });
  test.each(cases.filter(([, { only = backend }]) => only === backend))('%s', (_, script) =>
    checkScript(project, script, env),
  );
});
