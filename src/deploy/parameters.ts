// Reads and checks a stack's parameters.

import { anInteger, checkValue, type Rule } from '../options/rules.js';

/** The parameters of `serverless.yml` that the plugin acts on. */
export interface StackParameters {
  timeoutSeconds: number;
  /** The first is the default executor's. */
  memorySizesMb: number[];
  reservedConcurrency: number | undefined;
  buckets: string[];
}

const aBucket: Rule = {
  expected: "a bucket's name, without s3:// or a path",
  isType: (value) => typeof value === 'string',
  inRange: (name: string) => /^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(name),
};

/** A parameter is text when it comes from the command line, and may be a number or a list in the file. */
export function readParameters(given: Record<string, unknown> = {}): StackParameters {
  const list = <T>(name: string, rule: Rule, parse: (text: string) => T, isRequired = false): T[] => {
    const texts = String(given[name] ?? 'none').split(',');
    if (!isRequired && /^(none)?$/.test(texts.join())) return [];
    return texts.map((text) => {
      const value = parse(text.trim());
      checkValue(`The stack's parameter \`${name}\``, Number.isNaN(value) ? text : value, rule);
      return value;
    });
  };
  const single = (name: string, rule: Rule, isRequired: boolean): number | undefined => {
    const values = list(name, rule, Number, isRequired);
    if (values.length > 1) checkValue(`The stack's parameter \`${name}\``, given[name], rule);
    return values[0];
  };
  return {
    // AWS has the last word on the longest timeout. Under three seconds there is no time both to run and to record.
    timeoutSeconds: single('timeout', anInteger(3), true) as number,
    memorySizesMb: [...new Set(list('memorySizes', anInteger(256, 10_240), Number, true))],
    reservedConcurrency: single('reservedConcurrency', anInteger(1), false),
    buckets: list('buckets', aBucket, String),
  };
}
