// Makes a runner process look like the script's own to the code that it runs.
import { quote } from '../protocol/errors.js';
import type { Program } from '../protocol/events.js';
import type { Warning } from '../protocol/warnings.js';

export type Surroundings = Pick<Program, 'argv' | 'withheld'>;

export function adoptSurroundings({ argv, withheld = [] }: Surroundings, warn: (warning: Warning) => void): void {
  if (argv !== undefined)
    process.argv.splice(1, Number.POSITIVE_INFINITY, argv[0] || (process.argv[1] as string), ...argv.slice(1));
  const missing = new Set<unknown>(withheld.filter((name) => process.env[name] === undefined));
  if (missing.size === 0) return;
  process.env = new Proxy(process.env, {
    get(env, name) {
      if (missing.delete(name) && env[name as string] === undefined) warn(notSent(name as string));
      return env[name as string];
    },
    // The real object accepts only a plain assignment.
    set: (env, name, value) => Reflect.set(env, name, value),
  });
}

function notSent(name: string): Warning {
  return {
    code: 'FANRAY_ENV_NOT_SENT',
    message:
      `Code on a worker read the environment variable ${quote(name)}, which the script has and the stack has not. ` +
      "Only the variables that your own code names are sent. Name this one in the option `env`, with the script's " +
      'value to send it, or as `undefined` to leave it out.',
  };
}
