// The framework accepts any name after `--param`, so a misspelt one would leave the default in place with no word.

import { quote } from '../common/errors.js';
import { nearestName } from '../options/rules.js';

/** Gives a warning for each `name=value` that the text of the stack's file never refers to. */
export function unusedFlagWarnings(flags: readonly string[], fileText: string): string[] {
  const used = Array.from(fileText.matchAll(/\bparam:\s*([\w.-]+)/g), ([, name = '']) => name);
  return flags.flatMap((flag) => {
    const [name = ''] = flag.split('=');
    if (used.includes(name)) return [];
    const nearest = used.length > 0 ? ` The nearest is \`${nearestName(name, used)}\`.` : '';
    return `The stack's file does not use the parameter ${quote(name)}.${nearest}`;
  });
}
