// A job under faults. Its script is killed as soon as `submit` has resolved, and nobody looks until all is at rest.
import { inspect, isDeepStrictEqual } from 'node:util';
import { BudgetExceededError } from '../../src/common/errors.js';
import { createEngine, type Engine } from '../../src/driver/engine.js';
import { cancelJob } from '../../src/jobs/client/control.js';
import { JobWatch } from '../../src/jobs/client/job-watch.js';
import { JobResults } from '../../src/jobs/client/results.js';
import type { JobStatus } from '../../src/jobs/client/status.js';
import { submitJob } from '../../src/jobs/client/submit.js';
import { readJob } from '../../src/jobs/store/lease.js';
import type { ReadSource } from '../../src/jobs/store/sources.js';
import { findGeneration } from '../../src/map/checkpoint/heads.js';
import { readEntries } from '../../src/map/checkpoint/read.js';
import { HeldInput } from '../../src/map/input.js';
import { MapCall, type MapRequest } from '../../src/map/map-call.js';
import { gatherResults } from '../../src/map/reading.js';
import { schedulingOf } from '../../src/options/map-options.js';
import type { Write } from '../../src/protocol/rows.js';
import { Bill } from './bill.js';
import { Cloud, type CloudParts } from './cloud.js';
import { SIMULATED_CODE } from './driver.js';
import { Ledger } from './ledger.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { type Item, randomScenario, type Scenario } from './scenario.js';
import { type Process, Time } from './time.js';
import { isRightOutcome } from './verdicts.js';

const TIME_LIMIT_MS = 3 * 3_600_000;
const NAME = 'job';

/** What two coordinators cost in the 25 s of a takeover. */
const TAKEOVER_USD = 0.0015;

export interface JobScenario extends Scenario {
  /** Whether the coordinators read the items, as they would the lines of files in S3. */
  isSource: boolean;
  cancelAfterMs?: number;
}

function randomJob(random: Random): JobScenario {
  const scenario = randomScenario(random);
  const accountLimit = Math.max(4, scenario.accountLimit);
  const retryDelayMs = random.chance(0.05) ? 25_000 : undefined;
  return {
    ...scenario,
    // Coordinators poll, so a seed's cost follows how long its job takes.
    items: scenario.items.slice(0, scenario.options.concurrency < 5 || scenario.options.window === 1 ? 20 : 60),
    options: { ...scenario.options, checkpoint: NAME, retryDelayMs },
    accountLimit,
    isLimitKnown: accountLimit < 1000,
    endings: [],
    isSource: random.chance(0.25),
    budgetUsd: random.chance(0.2) ? 10 ** random.between(-2.8, -1.3) : undefined,
    cancelAfterMs: random.chance(0.1) ? random.between(0, 2) ** 4 * 2000 : undefined,
  };
}

interface Variation extends Pick<CloudParts, 'faultNow'> {
  change?(scenario: JobScenario): JobScenario;
  sabotage?(write: Write): Write;
}

/** Files of seven items, which take a while to read. */
function sourceOf(items: readonly Item[], sourceMs: number, reader: Process): ReadSource {
  return async function* (_, from) {
    const start = from === undefined ? 0 : Number(from.file.name) + from.items;
    for (let at = start; at < items.length; at++) {
      await reader.sleep(20 * sourceMs * reader.random());
      yield { file: { path: '', name: String(at - (at % 7)), size: 0 }, items: at % 7, values: [items[at]] };
    }
  };
}

export async function simulateJob(seed: number, { change, sabotage, faultNow }: Variation = {}) {
  const random = new Random(seed);
  const scenario = change?.(randomJob(random)) ?? randomJob(random);
  const { items, budgetUsd, cancelAfterMs, outage } = scenario;
  const [time, blobs, records] = [new Time(), new MemoryBlobs(), new MemoryRecords()];
  const ledger = new Ledger({ time, scenario, blobs, records, isJob: true });
  const bill = new Bill(time, outage ? [outage] : []);
  const readSource = (reader: Process): ReadSource => sourceOf(items, scenario.sourceMs, reader);
  const cloud = new Cloud({
    time,
    random,
    scenario,
    workload: ledger,
    blobs,
    records,
    bill,
    sabotage,
    faultNow,
    readSource,
  });

  /** Runs a script, which is killed as soon as it has its answer. Resolves once nothing runs anywhere. */
  async function inScript<T>(script: (engine: Engine) => Promise<T>): Promise<T | undefined> {
    let answer: T | undefined;
    startScript(async (engine) => {
      answer = await script(engine);
    });
    ledger.check(await time.run(TIME_LIMIT_MS), 'something never came to rest');
    return answer;
  }

  function startScript(script: (engine: Engine) => Promise<unknown>): void {
    const clock = cloud.newProcess();
    script(createEngine(cloud.unbilledBackendFor(clock), { clock, warn() {} }))
      .catch((error) => ledger.check(false, `a script failed with ${inspect(error)}`))
      .finally(() => (clock.isAlive = false));
  }

  async function submit(engine: Engine, maxCostUsd?: number): Promise<void> {
    const options = schedulingOf('map', { ...scenario.options, maxCostUsd });
    const description = scenario.isSource ? ({ kind: 'lines', path: '' } as const) : undefined;
    const input = new HeldInput(items);
    await submitJob(engine, { name: NAME, code: SIMULATED_CODE, options, input, description, given: {}, settings: {} });
  }

  /** Reads the status without waking anything. */
  async function peek(engine: Engine): Promise<JobStatus> {
    const generation = (await findGeneration(engine, NAME)) as string;
    return new JobWatch(engine, NAME, generation, await readJob(engine.backend.records, generation)).status;
  }

  async function checkResults(engine: Engine): Promise<void> {
    const watch = await JobWatch.open(engine, NAME);
    const options = { withArgs: true, safeExceptions: true, keepOrder: scenario.options.keepOrder };
    const open: MapRequest['open'] = async (call) => () => new JobResults(engine, watch, options, call);
    const call = new MapCall({ clock: engine.clock, input: new HeldInput([]), options, open });
    const pairs = await gatherResults<[Item, unknown]>(call, engine.clock);
    const read: [Item, unknown][] = [];
    for await (const { arg, value, error } of readEntries(engine, NAME)) read.push([arg as Item, error ?? value]);
    if (!options.keepOrder) pairs.sort(([a], [b]) => a.id - b.id);
    for (const [what, all] of Object.entries({ results: pairs, checkpoint: read })) {
      // A large argument is kept only if its item has failed.
      const args = all.map(([arg], at) => arg ?? (what === 'checkpoint' && items[at]?.padding && items[at]));
      ledger.check(isDeepStrictEqual(args, items), `the ${what} had the items ${args.map((arg) => arg?.id)}`);
      for (const [at, [, result]] of all.entries())
        if (!isRightOutcome(items[at] as Item, result, scenario, ledger))
          ledger.check(false, `item ${at} gave ${inspect(result)} in the ${what}`);
    }
    const { completed, failed, total } = watch.status;
    const errors = pairs.filter(([, result]) => result instanceof Error).length;
    ledger.check(
      completed === items.length - errors && failed === errors && total === items.length,
      'the counts are wrong',
    );
  }

  await inScript(async (engine) => {
    await submit(engine, budgetUsd);
    const cancel = async (other: Engine): Promise<void> => cancelJob(other, await JobWatch.open(other, NAME));
    if (cancelAfterMs !== undefined) time.after(cancelAfterMs, () => startScript(cancel));
  });
  let revivals = 0;
  /** If all coordinators have died, and each of Lambda's retries too, only a look at the job can bring it back. */
  async function statusAtRest(): Promise<JobStatus | undefined> {
    const status = await inScript(peek);
    if (status?.state !== 'running' || cloud.spentJobEvents <= revivals) return status;
    revivals++;
    await inScript(async (engine) => (await JobWatch.open(engine, NAME)).until(() => false));
    return statusAtRest();
  }
  const first = await statusAtRest();
  const [spentUsd, endedAtMs] = [bill.usd, ledger.jobEndedAtMs];
  // An executor whose clock runs a tenth slow reports that much less time.
  // The budget keeps back enough for one takeover near its end, and each further one may add its own cost.
  const countedUsd =
    spentUsd * (scenario.faults.skew > 0 ? 0.9 : 1) - Math.max(0, ledger.lateFaults - 1) * TAKEOVER_USD;
  ledger.check(countedUsd <= (budgetUsd ?? countedUsd), `$${spentUsd} was spent, with a budget of $${budgetUsd}`);
  const wasStopped =
    (first?.state === 'cancelled' && cancelAfterMs !== undefined) ||
    (budgetUsd !== undefined && first?.error instanceof BudgetExceededError);
  if (wasStopped) {
    ledger.driverStarts();
    await inScript(submit);
  }
  const last = wasStopped ? await statusAtRest() : first;
  ledger.check(last?.state === 'done', `the job was left ${last?.state}: ${last?.error}`);
  if (last?.state === 'done') await inScript(checkResults);
  // A write that was given up on may arrive after the delete.
  const left = scenario.faults.straggle > 0 ? [] : [...blobs.all.keys()].filter((key) => key.includes('.definition.'));
  ledger.check(left.length === 0, `the definition was left: ${left}`);
  return {
    violations: ledger.violations,
    first,
    spentUsd,
    endedAtMs,
    starts: ledger.starts,
    terms: ledger.terms,
    revivals,
  };
}

export async function jobFailureOf(seed: number, variation?: Variation): Promise<string | undefined> {
  const { violations } = await simulateJob(seed, variation);
  return violations.length === 0
    ? undefined
    : `Seed ${seed} (npm run soak -- 1 ${seed} job): ${violations.slice(0, 3).join('; ')}`;
}
