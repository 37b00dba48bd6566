import { randomBytes } from 'node:crypto';
import { isMainThread } from 'node:worker_threads';
import { systemClock as clock } from '../protocol/clock.js';
import { addUsage, computeUsage, noUsage, processMeter, type UsageReport, usageOf } from '../protocol/usage.js';

/** An event that comes this soon after the process was ready is the one that it was started for. */
const COLD_WITHIN_MS = 200;

/** What else a row holds beside the parts that vary in size. */
const ROW_BYTES = 300;

/** Keeps the bill of one invocation. */
export interface Billing {
  /** Adds to the time that went on starting a runner. */
  noteCold(ms: number): void;
  /** The bill so far, including the write of the row that is to carry it beside `bytes` of other things. */
  bill(bytes?: number): UsageReport;
}

/** To be called once, when an executor process is ready. Gives the way to begin each invocation's bill. */
export function executorBillings(): (memoryMb?: number) => Billing {
  const worker = randomBytes(4).toString('hex');
  // An emulator may run it in a thread, whose clock began long before.
  let readyAt = isMainThread ? clock.now() : undefined;
  return (memoryMb) => {
    // The clock began with the process, and Lambda bills the time that it took to start.
    let coldMs = readyAt !== undefined && clock.now() - readyAt < COLD_WITHIN_MS ? readyAt : 0;
    const [startedAt, date, requests] = [clock.now() - coldMs, Math.round(clock.date() - coldMs), noUsage()];
    readyAt = undefined;
    processMeter.take();
    return {
      noteCold(ms) {
        coldMs += ms;
      },
      bill(bytes = 0) {
        const ms = Math.ceil(clock.now() - startedAt);
        const bill = { worker, date, ms, coldMs: Math.round(coldMs) || undefined };
        if (memoryMb === undefined) return bill;
        addUsage(requests, processMeter.take() ?? []);
        const write = usageOf('tableWrites', 1, Math.ceil((bytes + ROW_BYTES) / 1024));
        return { ...bill, usage: addUsage(addUsage(write, requests), computeUsage(memoryMb, ms)) };
      },
    };
  };
}
