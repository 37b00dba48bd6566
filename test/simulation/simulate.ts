import { inspect } from 'node:util';
import { BudgetExceededError } from '../../src/common/errors.js';
import type { Write } from '../../src/protocol/rows.js';
import { Meter } from '../../src/protocol/usage.js';
import { Bill } from './bill.js';
import { Cloud } from './cloud.js';
import { drive } from './driver.js';
import { absencesOf, randomDriverFaults } from './driver-faults.js';
import { Ledger } from './ledger.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { type Item, randomScenario, type Scenario, withBudget } from './scenario.js';
import { Time } from './time.js';
import { checkAtRest, isRightOutcome } from './verdicts.js';

const TIME_LIMIT_MS = 12 * 3_600_000;

export interface Outcome {
  violations: string[];
  invocations: number;
  /** When the last driver gave its last result. */
  endedAtMs: number;
  /** What a driver rejected with, other than its own abort. */
  errors: unknown[];
  /** What the driver with a budget spent. */
  spentUsd?: number;
}

export interface Variation {
  change?(scenario: Scenario): Scenario;
  sabotage?(write: Write): Write;
}

/** Runs the scenario that a seed stands for, on a virtual clock, and says which promises were broken. */
export async function simulate(
  seed: number,
  { change = (scenario) => scenario, sabotage }: Variation = {},
): Promise<Outcome> {
  const random = new Random(seed);
  const scenario = change(withBudget(seed, { ...randomScenario(random), ...randomDriverFaults(seed) }));
  const [time, blobs, records] = [new Time(), new MemoryBlobs(), new MemoryRecords()];
  const ledger = new Ledger({ time, scenario, blobs, records });
  const { budgetUsd, outage } = scenario;
  const bill =
    budgetUsd === undefined ? undefined : new Bill(time, [...absencesOf(scenario), ...(outage ? [outage] : [])]);
  const cloud = new Cloud({ time, random, scenario, workload: ledger, blobs, records, bill, sabotage });
  let spentUsd: number | undefined;
  const errors: unknown[] = [];
  let endedAtMs = Number.NaN;

  function startDriver(nth: number): void {
    const [driver, controller, ending] = [cloud.newProcess(), new AbortController(), scenario.endings[nth]];
    const items = nth === 0 ? scenario.items : random.shuffled(scenario.items);
    const yielded = new Set<Item>();
    let lastAtMs = time.now;
    const onResult = (item: Item, result: unknown): void => {
      ledger.check(!yielded.has(item), `item ${item.id} was yielded twice`);
      ledger.check(
        !scenario.options.keepOrder || item === items[yielded.size],
        `item ${item.id} was yielded out of order`,
      );
      if (!isRightOutcome(item, result, scenario, ledger))
        ledger.check(false, `item ${item.id} (${item.does}) gave ${inspect(result)}`);
      yielded.add(item);
      ledger.yielded(item);
      lastAtMs = time.now;
    };
    ledger.driverStarts();
    const budget = nth === 0 && budgetUsd !== undefined ? { usd: budgetUsd, meter: new Meter() } : undefined;
    const hooks = {
      budget,
      signal: controller.signal,
      onResult,
      warn: (message: string) => ledger.check(message.startsWith('Still waiting'), message),
    };
    const ended = drive(driver, cloud.backendFor(driver, budget?.meter), scenario, items, hooks).then(
      () => ledger.check(yielded.size === items.length, 'the driver ended without every outcome'),
      (error) =>
        error === controller.signal.reason || (budget && error instanceof BudgetExceededError) || errors.push(error),
    );
    if (budget !== undefined) {
      const resume = (): void => {
        spentUsd = bill?.usd ?? 0;
        // An executor whose clock runs a tenth slow reports that much less time.
        ledger.check(
          spentUsd * (scenario.faults.skew > 0 ? 0.9 : 1) <= budget.usd,
          `$${spentUsd} was spent, with a budget of $${budget.usd}`,
        );
        startDriver(1);
      };
      // By then, even the latest event has arrived and run out.
      void ended.then(() => time.after(300_000, resume));
      return;
    }
    if (ending === undefined) {
      void ended.then(() => {
        endedAtMs = lastAtMs;
        // Long enough for the reply to a poll that was already on its way, and for a sleeping driver to wake.
        const waitMs = 90_000 + (scenario.sleep?.lastsMs ?? 0);
        time.after(waitMs, () => ledger.check(driver.timers === 0, 'the driver left a timer'));
      });
      return;
    }
    const restart = (): unknown => time.after(random.between(1, 3000), () => startDriver(nth + 1));
    time.after(ending.afterMs, () => {
      if (ending.how === 'abort') controller.abort();
      driver.isAlive = ending.how === 'abort';
      void (driver.isAlive ? ended.then(restart) : restart());
    });
  }

  startDriver(0);
  ledger.check((await time.run(TIME_LIMIT_MS)) && !Number.isNaN(endedAtMs), 'the run did not end');
  if (errors.length === 0) checkAtRest(scenario, ledger, blobs, records);
  return { violations: ledger.violations, invocations: ledger.invocations, endedAtMs, errors, spentUsd };
}

/** What went wrong with a seed, if anything did, with the way to see it again. */
export async function failureOf(seed: number, variation?: Variation): Promise<string | undefined> {
  const { violations, errors } = await simulate(seed, variation);
  const all = [...errors.map((error) => `a driver failed with ${inspect(error)}`), ...violations];
  return all.length === 0 ? undefined : `Seed ${seed} (npm run soak -- 1 ${seed}): ${all.slice(0, 3).join('; ')}`;
}
