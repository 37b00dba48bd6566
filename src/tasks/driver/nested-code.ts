import { sha256 } from '../../protocol/addresses.js';
import type { Code } from '../../protocol/archive.js';
import { variablesOf } from '../../protocol/environment.js';
import { quote, ShippingError } from '../../protocol/errors.js';
import type { SchedulingOptions } from '../scheduling-options.js';

/** A function that a worker shipped: `blob` makes it inside the bundle of the one that called it. */
export function nestedCode(
  outer: Code,
  name: string,
  blob: Buffer,
  { env, include = [], external = [] }: SchedulingOptions,
): Code {
  // The driver reads no file because a worker names it.
  const missing = [...include, ...external].find((path) => !outer.files?.includes(path));
  if (missing !== undefined) {
    throw new ShippingError(
      `${name} names ${quote(missing)} in \`include\` or \`external\`, but was called on a worker that does not have ` +
        'it. Name it also in the options of the call that the script makes.',
    );
  }
  const { keeper: _, ...program } = outer.program;
  const hash = sha256(blob);
  return {
    name,
    program: { ...program, env: { ...program.env, ...variablesOf(env) } },
    captured: hash,
    blobs: [...outer.blobs.filter((one) => program.archives.includes(one.hash)), { hash, blob }],
    files: outer.files,
    classes: outer.classes,
  };
}
