// Decides which of a script's environment variables its workers see.

/** A variable that is `null` is unset. */
export type Variables = Readonly<Record<string, string | null>>;

export type Environment = Readonly<Record<string, string>>;

/** These say how the script's own process was started, and would break a worker or make it run a loader again. */
const OF_THE_PROCESS =
  /^(NODE_(OPTIONS|CHANNEL_\w+|UNIQUE_ID|TEST_CONTEXT|V8_COVERAGE|COMPILE_CACHE)|WATCH_REPORT_DEPENDENCIES|_)$/;

/** The script's AWS access, the names that Lambda sets for itself, and what describes the script's machine. */
const OF_THE_MACHINE = new RegExp(
  '^(AWS_(ACCESS_KEY(_ID)?|SECRET_(ACCESS_)?KEY|(SESSION|SECURITY)_TOKEN|(DEFAULT_)?(PROFILE|REGION)|CA_BUNDLE|' +
    'EXECUTION_ENV|(ROLE|WEB_IDENTITY|CONTAINER|CREDENTIAL|SHARED|CONFIG|ENDPOINT|LAMBDA|XRAY|EC2|SSO)_\\w+)|' +
    'LAMBDA_\\w+|_HANDLER|_X_AMZN_\\w+|FANRAY_\\w+|PATH|HOME|USER(NAME|PROFILE)?|LOGNAME|HOSTNAME|SHELL|SHLVL|(OLD)?PWD|' +
    'INIT_CWD|TMPDIR|TE?MP|(DY)?LD_\\w+|(HTTPS?|ALL|NO)_PROXY|NODE(_PATH|_EXTRA_CA_CERTS)?|SSL_CERT_\\w+|SSH_\\w+|XDG_\\w+|' +
    'npm_\\w+|SystemRoot|ComSpec|PATHEXT|(LOCAL)?APPDATA)$',
  'i',
);

/** Packages look at these to choose how they print, which changes no answer. */
const OF_THE_TERMINAL =
  /^(TERM\w*|\w*COLOR\w*|CI|GITHUB_ACTIONS|GITLAB_CI|DEBUG\w*|NODE_DEBUG|COLUMNS|LINES|DISPLAY|EDITOR|VITEST\w*|TEST)$/;

let latest: Environment = Object.create(null);
/** All the variables that it was taken from. */
let seen: [name: string, text: string][] = [];

/** The variables that shipped code has named. Checking these at every call is cheap, where copying all is not. */
const watched = new Set<string>();

export function watchVariables(names: Iterable<string>): void {
  for (const name of names) watched.add(name);
}

/** Copies the environment as it is now. It is the same object as last time if nothing has changed. */
export function snapshotEnvironment(): Environment {
  const { env } = process;
  const names = Object.getOwnPropertyNames(env);
  if (names.length === seen.length && seen.every(([name, text]) => env[name] === text)) return latest;
  seen = names.map((name) => [name, env[name] as string]);
  latest = Object.assign(Object.create(null), Object.fromEntries(seen.filter(([name]) => !OF_THE_PROCESS.test(name))));
  return latest;
}

/** The environment of the latest call, which workers on this machine inherit. */
export function latestEnvironment(): Environment {
  return seen.length > 0 ? latest : snapshotEnvironment();
}

export function isEnvironmentCurrent(snapshot: Environment): boolean {
  for (const name of watched) if (process.env[name] !== snapshot[name]) return false;
  return true;
}

export function isSendable(name: string): boolean {
  return !OF_THE_PROCESS.test(name) && !OF_THE_MACHINE.test(name);
}

/** Whether a worker that reads the variable, and does not find it, may give another answer for that. */
export function isSetting(name: string): boolean {
  return isSendable(name) && !OF_THE_TERMINAL.test(name);
}

/**
 * What the option `env` sets. Where it holds all of `process.env`, the script's AWS access and machine are left out.
 */
export function variablesOf(option: Readonly<Record<string, string | null | undefined>> = {}): Variables {
  const entries = Object.entries(option);
  const isWhole = entries.length > 2 && Object.keys(process.env).every((name) => name in option);
  const kept = entries.filter(([name, text]) => !isWhole || isSendable(name) || text !== process.env[name]);
  return Object.fromEntries(kept.map(([name, text]) => [name, text ?? null]));
}

/** The same for options that are sent to workers as they are, as those of a remote function inside another are. */
export function withoutOwnVariables<Options extends { env?: Readonly<Record<string, string | undefined>> }>(
  options: Options,
): Options {
  const kept = variablesOf(options.env);
  const entries = Object.entries(options.env ?? {});
  return entries.every(([name]) => name in kept)
    ? options
    : { ...options, env: Object.fromEntries(entries.filter(([name]) => name in kept)) };
}
