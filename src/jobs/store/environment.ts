// On this machine a job's workers inherit the environment of whoever starts its coordinator. After a reboot that is
// another process than the script, so the job remembers enough of the script's to go on as it began.

import { isSetting, snapshotEnvironment } from '../../common/environment.js';
import type { Warning } from '../../common/warnings.js';
import { sha256 } from '../../protocol/addresses.js';

/** These choose an account or a program, and are no secrets. */
const RESTORED =
  /^(AWS_((DEFAULT_)?(PROFILE|REGION)|ENDPOINT_URL\w*|CONFIG_FILE|SHARED_CREDENTIALS_FILE)|PATH|NODE_PATH|(DY)?LD_LIBRARY_PATH)$/i;

/** These differ between any two terminals. */
const OF_THE_SESSION = /SESSION|WINDOW|^(VSCODE|TMUX|ITERM|GNOME|DBUS|WT|XPC|__CF)|^(STY|XAUTHORITY|GPG_TTY)$/i;

/** This is part of the stored format. */
export interface JobEnvironment {
  values: Record<string, string>;
  /** The other variables may be secrets, so they are only compared. */
  hashes: Record<string, string>;
}

export function describeEnvironment(salt: string): JobEnvironment {
  const variables = Object.entries(snapshotEnvironment());
  const compared = variables.filter(
    ([name]) => name === 'AWS_ACCESS_KEY_ID' || (isSetting(name) && !OF_THE_SESSION.test(name)),
  );
  return {
    values: Object.fromEntries(variables.filter(([name]) => RESTORED.test(name))),
    hashes: Object.fromEntries(compared.map(([name, text]) => [name, sha256(salt + text).slice(0, 8)])),
  };
}

/** Changes this process's environment, and gives a warning of what still differs. `shipped` travel with the code. */
export function restoreEnvironment(
  { values, hashes }: JobEnvironment,
  salt: string,
  shipped: object,
): Warning | undefined {
  for (const name of Object.keys(process.env)) if (RESTORED.test(name)) delete process.env[name];
  Object.assign(process.env, values);
  const own = describeEnvironment(salt).hashes;
  const names = Object.keys({ ...hashes, ...own }).filter((name) => hashes[name] !== own[name] && !(name in shipped));
  if (names.length === 0) return undefined;
  return {
    code: 'FANRAY_JOB_ENVIRONMENT',
    message:
      'The job was revived by a process whose environment differs from that of its script. If its function depends ' +
      `on one of these variables, cancel it and submit it again: ${names.sort().join(', ')}.`,
  };
}
