// A step whose function is `batched` holds elements back until it has enough for one call.

import type { Batching } from '../../shipping/batched.js';
import type { Push } from './chain.js';
import type { Apply } from './operator.js';
import type { ShuffleWriter } from './shuffle-writer.js';

type Origin = Pick<ShuffleWriter, 'input' | 'at'>;

/**
 * `link` makes the ordinary step from a function of one element. `origin` says which input the outputs come from, and is
 * set back for each element that was held. `flush` must be awaited after the last element.
 */
export function grouping(
  { size, call }: Batching,
  link: (fn: Apply) => Push,
  origin: Origin,
): { push: Push; flush(): Promise<void> } {
  let held: (Origin & { value: unknown })[] = [];
  let result: unknown;
  const next = link(() => result);
  const flush = async (): Promise<void> => {
    const [group, { input, at }] = [held, origin];
    held = [];
    const results = group.length > 0 ? await call(group.map(({ value }) => value)) : [];
    for (const [place, element] of group.entries()) {
      [origin.input, origin.at, result] = [element.input, element.at, results[place]];
      const waiting = next(element.value);
      if (waiting !== undefined) await waiting;
    }
    [origin.input, origin.at] = [input, at];
  };
  return {
    push: (value) => (held.push({ value, input: origin.input, at: origin.at }) < size ? undefined : flush()),
    flush,
  };
}
