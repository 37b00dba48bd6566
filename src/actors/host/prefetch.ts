import type { CallQueue, QueuedCall } from './call-queue.js';
import type { HeldCall } from './incarnation.js';

/** How much a runner whose calls go in turn is given in advance, so that it need not wait between them. */
const IN_ADVANCE = { calls: 256, bytes: 8 * 2 ** 20 };

/** Takes from the call queue the calls that the runner should be given now, beside those that it holds. */
export function takeCalls(callQueue: CallQueue, held: ReadonlyMap<number, HeldCall>, isAhead: boolean): QueuedCall[] {
  const taken: QueuedCall[] = [];
  // Topping up in bulk saves counting the held calls after each one.
  if (isAhead && held.size > IN_ADVANCE.calls / 2) return taken;
  for (const [group, limit, queue] of callQueue.groups()) {
    if (queue.size === 0) continue;
    let [count, bytes] = [0, 0];
    for (const { call } of held.values()) if (call.group === group) [count, bytes] = [count + 1, bytes + call.bytes];
    for (const call of queue) {
      if (isAhead ? count >= IN_ADVANCE.calls || bytes >= IN_ADVANCE.bytes : count >= limit) break;
      [count, bytes] = [count + 1, bytes + call.bytes];
      queue.delete(call);
      taken.push(call);
    }
  }
  return taken.sort((a, b) => a.serial - b.serial);
}
