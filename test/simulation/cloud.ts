import { hostActor } from '../../src/actors/host/host-actor.js';
import { AWS_TUNING } from '../../src/backends/aws/tuning.js';
import { type Backend, type Storage, TransientError } from '../../src/backends/ports.js';
import { retryingStorage } from '../../src/backends/retrying.js';
import { byteCache } from '../../src/common/collections.js';
import { EVENT_AGE_SECONDS, EVENT_RETRY_MS } from '../../src/deploy/parameters.js';
import { coordinate } from '../../src/jobs/coordinator/coordinate.js';
import type { ReadSource } from '../../src/jobs/store/sources.js';
import { attemptRowKey } from '../../src/protocol/addresses.js';
import { eventLifeMs, type WorkEvent } from '../../src/protocol/events.js';
import type { JobEvent } from '../../src/protocol/jobs.js';
import type { Write } from '../../src/protocol/rows.js';
import { type Charge, Meter, usageOf } from '../../src/protocol/usage.js';
import { executeBatch } from '../../src/worker/executor.js';
import { invocationMeters } from '../../src/worker/invocation.js';
import { type Bill, MEMORY_MB, type Period } from './bill.js';
import { type Connection, faultyConnection } from './driver-faults.js';
import type { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import type { Random } from './random.js';
import { type Running, simulatedRunners } from './runners.js';
import type { Conditions } from './scenario.js';
import { Process, type Time } from './time.js';

/** One error serves for all, as capturing its stack is slow. */
const INJECTED = new TransientError('injected');

type AnyEvent = WorkEvent | JobEvent;

/** Actors and coordinators poll, and so take many more steps than a batch for the same work. */
const FAULT_SHARE = { batch: 1, actor: 0.1, job: 0.03 };

/** What a simulation runs, and hears of. */
export interface Workload {
  sent(event: WorkEvent): void;
  /** The executor of an attempt was killed or frozen. */
  disturbed(event: WorkEvent): void;
  coordinatorDisturbed?(): void;
  /** Stands for the user's function. */
  work(running: Running, args: unknown[]): unknown;
}

export interface CloudParts {
  time: Time;
  random: Random;
  scenario: Conditions;
  workload: Workload;
  blobs: MemoryBlobs;
  records: MemoryRecords;
  /** With it, requests and time are counted, both truly and as fanray counts them. */
  bill?: Bill;
  /** Alters each write on its way, to break the protocol on purpose. */
  sabotage?(write: Write): Write;
  /** Is asked at each step of each executor, beside the faults that come by chance. */
  faultNow?(event: AnyEvent): 'kill' | 'freeze' | undefined;
  /** Stands in for S3 where a job's coordinator reads a source. */
  readSource?(reader: Process): ReadSource;
}

/** A process that makes requests. */
interface Caller {
  process: Process;
  meter?: Meter;
  connection?: Connection;
  isUnbilled?: boolean;
  /** Is called before and after each request. */
  step?(): void;
}

/** Lambda, S3 and DynamoDB, with the faults that the scenario asks for. */
export class Cloud {
  /** How many events of coordinators have failed at each of Lambda's deliveries. */
  spentJobEvents = 0;
  readonly #parts: CloudParts;
  #running = 0;

  constructor(parts: CloudParts) {
    const { records, random, scenario } = parts;
    this.#parts = parts;
    records.pageRows = () => (random.chance(scenario.faults.shortPage) ? random.below(3) : 100);
  }

  newProcess(): Process {
    const { time, random, scenario } = this.#parts;
    return new Process(time, random, scenario.faults.skew > 0);
  }

  /** The backend of a script that starts now, with the faults of its own machine. */
  backendFor(process: Process, meter?: Meter): Backend {
    const { time, scenario } = this.#parts;
    const isFaulty = scenario.sleep !== undefined || scenario.credentials !== undefined;
    return this.#backend({
      process,
      meter,
      connection: isFaulty ? faultyConnection(time, process, scenario) : undefined,
    });
  }

  /** The backend of a script whose own requests are no part of the budget. */
  unbilledBackendFor(process: Process): Backend {
    return this.#backend({ process, isUnbilled: true });
  }

  #backend(driver: Caller): Backend {
    const send = (event: AnyEvent): Promise<void> =>
      this.#request(driver, 'invocations', async () => this.#accept(JSON.parse(JSON.stringify(event))));
    const invoke = (event: WorkEvent): Promise<void> => {
      this.#parts.workload.sent(event);
      return send(event);
    };
    return {
      ...this.#storageFor(driver),
      invoker: { invoke },
      invokeCoordinator: send,
      tuning: AWS_TUNING,
      concurrency: 100,
      workerLimit: this.#parts.scenario.isLimitKnown
        ? { count: this.#parts.scenario.accountLimit, remedy: 'raise it' }
        : undefined,
      memorySizesMb: [MEMORY_MB],
      machine: { platform: 'linux', architecture: 'x64', nodeVersion: 'v24' },
      close: async () => {},
    };
  }

  #storageFor(caller: Caller): Storage {
    const { blobs, records, sabotage = (write) => write } = this.#parts;
    const request = <T>(charge: Charge, apply: () => Promise<T>): Promise<T> => this.#request(caller, charge, apply);
    return {
      blobs: {
        put: (key, blob) => request('bucketWrites', () => blobs.put(key, blob)),
        get: (key) => request('bucketReads', () => blobs.get(key)),
        has: (key) => request('bucketReads', () => blobs.has(key)),
        copy: (from, to) => request('bucketWrites', () => blobs.copy(from, to)),
        list: (prefix) => request('bucketWrites', () => blobs.list(prefix)),
        delete: (keys) => request('free', () => blobs.delete(keys)),
      },
      records: {
        get: (keys) => request('tableReads', () => records.get(keys)),
        put: (write) => request('tableWrites', () => records.put(sabotage(write))),
        query: (range) => request('tableReads', () => records.query(range)),
      },
    };
  }

  #request<T>(caller: Caller, charge: Charge, apply: () => Promise<T>): Promise<T> {
    return caller.connection?.(() => this.#send(caller, charge, apply)) ?? this.#send(caller, charge, apply);
  }

  /** A request that has left takes effect even if its caller dies, but only a live caller hears the reply. */
  async #send<T>(
    { process: caller, meter, step, isUnbilled }: Caller,
    charge: Charge,
    apply: () => Promise<T>,
  ): Promise<T> {
    const { time, random, scenario, bill } = this.#parts;
    const { failBefore, failAfter, straggle } = scenario.faults;
    const [from, lasts] = scenario.outage ?? [0, 0];
    step?.();
    if (!caller.isRunning) await caller.sleep(0);
    meter?.add(usageOf(charge, 1));
    if (!isUnbilled) bill?.addRequest(usageOf(charge, 1));
    await new Promise<void>((resolve) => time.after(random.between(1, 15), resolve));
    const isLate = random.chance(straggle);
    if (isLate) time.after(random.between(10, 3000), () => void apply());
    const isRefused = isLate || (time.now >= from && time.now < from + lasts) || random.chance(failBefore);
    const reply = isRefused ? undefined : await apply();
    step?.();
    await caller.sleep(random.between(1, 15));
    if (isRefused || random.chance(failAfter)) throw INJECTED;
    return reply as T;
  }

  #accept(event: AnyEvent): void {
    const { time, random, scenario } = this.#parts;
    const { lose, duplicate, delay } = scenario.faults;
    const copies = random.chance(lose) ? 0 : 1 + Number(random.chance(duplicate));
    for (let copy = 0; copy < copies; copy++) {
      const sentAt = time.now;
      time.after(random.between(5, random.chance(delay) ? 90_000 : 400), () => this.#deliver(event, sentAt, 1000));
    }
  }

  /** Lambda queues a throttled event again, at growing intervals, until it is too old. */
  #deliver(event: AnyEvent, sentAt: number, waitMs: number, failures = 0): void {
    const { time, scenario } = this.#parts;
    const [from, lasts] = scenario.crowded ?? [0, 0];
    const isCrowded = time.now >= from && time.now < from + lasts;
    if (!isCrowded && this.#running < scenario.accountLimit) this.#execute(event, failures);
    else if (time.now + waitMs - sentAt < (eventLifeMs(event) ?? 1000 * EVENT_AGE_SECONDS))
      time.after(waitMs, () => this.#deliver(event, sentAt, Math.min(2 * waitMs, 300_000), failures));
  }

  #execute(event: AnyEvent, failures: number): void {
    const { time, random, scenario, workload, bill, records } = this.#parts;
    const [executor, startMs, freezes] = [this.newProcess(), time.now, [] as Period[]];
    const end = (): void => {
      if (executor.isAlive) this.#running--;
      if (executor.isAlive) bill?.addInvocation(startMs, freezes);
      executor.isAlive = false;
      cancelTimeout();
    };
    const disturb = (): void => (event.kind === 'job' ? workload.coordinatorDisturbed?.() : workload.disturbed(event));
    const kill = (): void => {
      const retryMs = EVENT_RETRY_MS[failures];
      if (executor.isAlive) disturb();
      // Any other event has expired by then, or has been claimed.
      if (executor.isAlive && event.kind === 'job' && retryMs !== undefined)
        time.after(retryMs, () => this.#deliver(event, time.now, 1000, failures + 1));
      else if (executor.isAlive && event.kind === 'job') this.spentJobEvents++;
      end();
    };
    const step = (): void => {
      const fault = executor.isAlive ? this.#parts.faultNow?.(event) : undefined;
      const share = FAULT_SHARE[event.kind];
      if (random.chance(share * scenario.faults.kill) || fault === 'kill') kill();
      if (!random.chance(share * scenario.faults.freeze) && fault !== 'freeze') return;
      disturb();
      const ms = random.between(fault ? 25_000 : 100, 50_000);
      executor.freeze(ms);
      freezes.push([time.now, ms]);
    };
    const cancelTimeout = time.after(scenario.functionTimeoutMs, kill);
    this.#running++;
    const requests = bill && new Meter();
    const startMeter = requests && invocationMeters(executor, requests);
    // The first would take all the time on this process's clock for a cold start.
    startMeter?.();
    const remainingMs = scenario.functionTimeoutMs * 0.9;
    if (event.kind === 'job') {
      const backend = this.#backend({ process: executor, meter: requests, step });
      const readSource = this.#parts.readSource?.(executor);
      coordinate(event, { backend, clock: executor, meter: startMeter?.(MEMORY_MB), remainingMs, readSource }).then(
        end,
        kill,
      );
      return;
    }
    const runners = simulatedRunners(executor, (running, args) => {
      step();
      return workload.work({ ...running, event, killExecutor: kill }, args);
    });
    if (bill) void records.get([attemptRowKey(event.attempt)]).then(([row]) => row && bill.excuseRefusedClaim());
    const storage = retryingStorage(this.#storageFor({ process: executor, meter: requests, step }), executor);
    const host = { ...storage, clock: executor, runners, meter: startMeter?.(MEMORY_MB), objects: byteCache(2 ** 20) };
    const timed = { ...host, remainingMs };
    const openBackend = (): Backend => this.#backend({ process: executor });
    const working =
      event.kind === 'batch'
        ? executeBatch(event, timed)
        : hostActor(event, { ...timed, openBackend, canWakeItself: true });
    working.then(end, kill);
  }
}
