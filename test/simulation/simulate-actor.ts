import { inspect, isDeepStrictEqual } from 'node:util';
import { ActorDiedError, TaskCancelledError, TaskTimeoutError } from '../../src/common/errors.js';
import { createEngine } from '../../src/driver/engine.js';
import { settingsOf } from '../../src/options/actor-options.js';
import type { ActorAddress } from '../../src/protocol/actors.js';
import type { Row } from '../../src/protocol/rows.js';
import type { Activity } from '../../src/runtime/runtime.js';
import type { DriverSession } from '../../src/tasks/driver/driver-session.js';
import { packCall } from '../../src/tasks/messages.js';
import { upTo } from '../support/results.js';
import { type ActorPlan, randomActorPlan, type Step } from './actor-plan.js';
import { call, type Hear, play, runInRunner, STREAMED } from './actor-work.js';
import { Cloud, type CloudParts } from './cloud.js';
import { simulatedSession, work } from './driver.js';
import { randomDriverFaults } from './driver-faults.js';
import { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { Random } from './random.js';
import { type Process, Time } from './time.js';

const TIME_LIMIT_MS = 6 * 3_600_000;

export interface ActorRun extends Pick<CloudParts, 'faultNow' | 'sabotage'> {
  change?(plan: ActorPlan): ActorPlan;
  onWritten?(row: Row, atMs: number): void;
}

interface Script {
  clock: Process;
  session: DriverSession;
  end(): Promise<void>;
}

/** Runs the actor and the callers that a seed stands for, on a virtual clock, and says which promises were broken. */
export async function simulateActor(
  seed: number,
  { change = (plan) => plan, onWritten, ...meddling }: ActorRun = {},
): Promise<string[]> {
  const random = new Random(seed);
  const plan = change({ ...randomActorPlan(random), ...randomDriverFaults(seed) });
  const [time, blobs, records] = [new Time(), new MemoryBlobs(), new MemoryRecords()];
  records.onWritten = (row) => onWritten?.(row, time.now);
  const violations: string[] = [];
  const check = (holds: boolean, promise: string): unknown => holds || violations.push(promise);
  const outcomes = new Map<Step, unknown>();
  const hear: Hear = (step, outcome) => void outcomes.set(step, outcome);
  let isDisturbed = [plan.outage, plan.sleep, plan.credentials].some(Boolean);
  const cloud = new Cloud({
    ...{ time, random, blobs, records, scenario: plan, ...meddling },
    workload: {
      sent() {},
      disturbed: () => (isDisturbed = true),
      work: (running, args) => runInRunner(running, args, hear),
    },
  });
  const startScript = (): Script => {
    const clock = cloud.newProcess();
    const warn = (message: string): unknown => check(message.startsWith('Still waiting'), message);
    const engine = createEngine(cloud.backendFor(clock), { clock, warn });
    const activities: Activity[] = [];
    const end = async (): Promise<void> => {
      for (const activity of activities) activity.interrupt(new TaskCancelledError('The script has ended.'));
      await Promise.all(activities.map(({ settled }) => settled));
      check(engine.capacity.workers === 0, 'a worker was never given back');
    };
    return { clock, session: simulatedSession(engine, (activity) => activities.push(activity)), end };
  };

  const { name } = plan.options;
  const address: ActorAddress = { id: name === undefined ? 'the-log' : undefined, name, className: 'Log', replicas: 1 };
  const create = ({ session }: Script): void =>
    session.actors.snapshot(work, {})(
      { kind: 'create', address, settings: settingsOf(plan.options) },
      packCall([plan.ballast], ''),
    );
  const first = startScript();
  create(first);
  const calling = plan.callers.map(async ({ kind, steps, killAfterMs }, nth) => {
    if (kind === 'task')
      return first.session
        .submit(work, { crashRetries: 50, retries: 5, batchSize: 1 }, [address, steps])
        .ref.catch(() => {});
    if (nth === 0) return play(first.session, first.clock, address, steps, hear);
    const script = startScript();
    create(script);
    const playing = play(script.session, script.clock, address, steps, hear).then(script.end);
    if (killAfterMs === undefined) return playing;
    await script.clock.sleep(killAfterMs);
    script.clock.isAlive = false;
    return undefined;
  });
  let log: unknown;
  void Promise.all(calling).then(async () => {
    // Only a call that has been interrupted can fail, and its own caller may have to find out about a loss first.
    let read: unknown;
    for (let tries = 0; tries < 5 && !Array.isArray(read); tries++)
      read = await call(first.session, address, 'read').catch((error) => error);
    await first.end();
    log = read;
  });
  check((await time.run(TIME_LIMIT_MS)) && log !== undefined, 'a call waited for ever, or the actor never slept');
  if (log !== undefined && !Array.isArray(log)) return [...violations, `the log could not be read: ${log}`];
  if (log !== undefined) judge(log as string[], outcomes, plan, isDisturbed, check);
  const left = [...blobs.all.keys()].filter((key) => key.endsWith('.state'));
  check(
    isDisturbed || plan.faults.straggle > 0 || left.length <= Number(name !== undefined),
    `states were left: ${left}`,
  );
  return violations;
}

function judge(
  log: string[],
  outcomes: Map<Step, unknown>,
  plan: ActorPlan,
  isDisturbed: boolean,
  check: (holds: boolean, promise: string) => unknown,
): void {
  const isSerial = plan.options.maxConcurrency === 1;
  const steps = plan.callers.flatMap((caller) => caller.steps);
  const isHit = isDisturbed || (!isSerial && steps.some(({ does }) => does === 'crash'));
  if (isSerial) check(new Set(log).size === log.length, `a call was applied twice: ${log}`);
  const last = new Map<string, number>();
  for (const id of isSerial ? log : []) {
    const [caller = '', at] = id.split(':');
    check((last.get(caller) ?? -1) < Number(at), `${id} ran out of its caller's order`);
    last.set(caller, Number(at));
  }
  for (const [{ id, does, cancelAfterMs }, outcome] of outcomes) {
    const said = `${id}, which does ${does}, gave ${inspect(outcome).slice(0, 300)}`;
    if (typeof outcome === 'number')
      check(log[outcome - 1] === id, `${said}, but the log has ${log[outcome - 1]} there`);
    else if (Array.isArray(outcome)) check(isDeepStrictEqual(outcome, upTo(STREAMED)) && log.includes(id), said);
    else if (outcome instanceof TaskCancelledError) check(cancelAfterMs !== undefined || id.includes('/'), said);
    else if (outcome instanceof ActorDiedError || outcome instanceof TaskTimeoutError)
      check(
        (does === 'crash' || does === 'fatal' || isHit || isSlow(plan, outcome)) && !(isSerial && log.includes(id)),
        said,
      );
    else check(does === 'throw' && String(outcome).includes(`${id} threw`), said);
  }
}

/** A call that waits for a task, or for its reader, can run into a short function timeout. */
function isSlow({ functionTimeoutMs, faults }: ActorPlan, outcome: unknown): boolean {
  return (
    outcome instanceof TaskTimeoutError &&
    functionTimeoutMs < 60_000 &&
    Object.values(faults).some((chance) => chance > 0)
  );
}

export async function actorFailureOf(seed: number): Promise<string | undefined> {
  const violations = await simulateActor(seed);
  if (violations.length === 0) return undefined;
  return `Actor of seed ${seed} (npm run soak -- 1 ${seed}): ${violations.slice(0, 3).join('; ')}`;
}
