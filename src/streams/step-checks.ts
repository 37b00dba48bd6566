// What can be told about a step from the script, before its stream runs.

import { setImmediate } from '../common/timers.js';
import { warn } from '../common/warnings.js';
import type { Step } from './graph.js';

/**
 * Matches a call that empties a file. `KEEPS_OLD` then excludes calls that append, or that use a new name each time.
 */
const OPENS_FILE =
  /\b(?:open(?:Sync)?\((?:[^()]|\([^()]*\))*['"`]w\+?['"`]|(?:createWriteStream|writeFile(?:Sync)?|truncate(?:Sync)?)\)?\((?:[^()]|\([^()]*\))*)/;
const ADDS_OUTPUT = /\b(appendFile|write(?!File))(Sync)?\)?\(/;
const MAY_EMPTY = /this\.[\w.#]+\s*=[^=]|\.(splice|clear|shift|pop)\(|this\.#?\w+\(|\bif\b/;
const KEEPS_OLD = /flags?:\s*['"`]a|\+\+|random|uuid|now\(|mkdtemp/i;

/**
 * A step is opened once in each epoch, so one that empties its file as it opens would keep only the last epoch's lines.
 */
export function checkOpening({ fn, instance }: Pick<Step, 'fn' | 'instance'>): void {
  const { prototype } = (instance === undefined ? fn : { prototype: instance }) as {
    prototype?: Record<string, unknown>;
  };
  if (prototype === undefined) return;
  const methods = Object.values(Object.getOwnPropertyDescriptors(prototype)).flatMap(({ value }) =>
    typeof value === 'function' && value !== fn ? String(value) : [],
  );
  const ofConstructor =
    instance === undefined ? methods.reduce((text, method) => text.replace(method, ''), String(fn)) : '';
  // A compiler writes `(0, fs.openSync)(…)`.
  const text = `${prototype.open ?? ''}\n${ofConstructor}`.replace(/\(0, ?([\w$.]+)\)/g, '$1');
  const name = (prototype.constructor as { name?: string }).name || 'A step';
  checkRepeatedWrites(name, `${prototype.open ?? ''}`, `${prototype.close ?? ''}`);
  const [call] = OPENS_FILE.exec(text) ?? [];
  if (call === undefined || KEEPS_OLD.test(call) || text.includes('isFirst')) return;
  warn({
    code: 'FANRAY_STEP_REOPENED',
    message:
      `${name} empties a file as it is made or opened, and a stream does that again in each epoch. The lines of earlier ` +
      "epochs would be lost. Open the file in open(context), with the flag `context.isFirst ? 'w' : 'a'`.",
  });
}

/**
 * A header that `open` adds is added in each epoch, and so is all that `close` adds of a buffer that it never empties.
 */
function checkRepeatedWrites(name: string, open: string, close: string): void {
  const code = 'FANRAY_STEP_REOPENED';
  if (ADDS_OUTPUT.test(open) && !/\bif\b|isFirst/.test(open)) {
    const message = `${name} writes in open(), which a stream calls in each epoch. To write only once, test \`context.isFirst\`.`;
    warn({ code, message });
  }
  if (ADDS_OUTPUT.test(close) && /this\.#?\w+\.(join|map)\(| of this\./.test(close) && !MAY_EMPTY.test(close)) {
    const message =
      `${name} writes its fields in close(), which a stream calls in each epoch, and so writes the earlier ones again. ` +
      'Empty the buffer there. For a total, keep `context.isLast` in open(context), and write only then.';
    warn({ code, message });
  }
}

/** The sinks that have been made and not run. A sink shares its entry with the copies that `parallelism` makes. */
const unrun = new Set<object>();

export function expectRun(sink: object): void {
  if (unrun.size === 0) process.once('beforeExit', warnOfUnrun);
  unrun.add(sink);
}

export function noteRun(sink: object): void {
  unrun.delete(sink);
  if (unrun.size === 0) process.off('beforeExit', warnOfUnrun);
}

/** Awaiting a sink must not start it, because an async function may return a sink for its caller to run. */
export function noteAwaited(sink: object): void {
  setImmediate(() => unrun.has(sink) && warnOfUnrun());
}

function warnOfUnrun(): void {
  for (const sink of unrun) noteRun(sink);
  warn({
    code: 'FANRAY_STREAM_NOT_RUN',
    message: 'A stream ends in sink(), and has not been run. Write `await s.sink(fn).run()`.',
  });
}
