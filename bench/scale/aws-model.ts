import { INLINE_RESULT_BYTES } from '../../src/backends/aws/backend.js';
import { AWS_TUNING } from '../../src/backends/aws/tuning.js';
import type { Backend, Invoker, Storage } from '../../src/backends/ports.js';
import { byteCache } from '../../src/common/collections.js';
import { coordinate } from '../../src/jobs/coordinator/coordinate.js';
import { COORDINATOR_SLOTS } from '../../src/jobs/store/lease.js';
import { contiguous, lengthOf } from '../../src/protocol/blob.js';
import type { BatchEvent, WorkEvent } from '../../src/protocol/events.js';
import type { JobEvent } from '../../src/protocol/jobs.js';
import { executeBatch } from '../../src/worker/executor.js';
import type { Runner } from '../../src/worker/runner.js';
import { MemoryBlobs, MemoryRecords } from '../../test/simulation/memory-storage.js';
import type { Random } from '../../test/simulation/random.js';
import { Process, type Time } from '../../test/simulation/time.js';
import { Link } from './link.js';
import { Meter } from './meter.js';
import { PARAMETERS, type Place } from './parameters.js';
import { Thread } from './thread.js';

const { latencyMs, driverCpuMs, newEnvironmentsPerSecond } = PARAMETERS;
const EVENT_AGE_MS = 60_000;

/** A 32-bit number's entry. */
const ENTRY_BYTES = 5;

/** What one key takes in the body of a request. */
const KEY_BYTES = 90;

type Service = keyof typeof latencyMs;
type Request = <T>(service: Service, bodyBytes: number, apply: () => Promise<T>) => Promise<T>;

export interface Job {
  place: Place;
  /** The account's limit, which is also the driver's cap. */
  workers: number;
  itemMs: number;
  /** Given if it is submitted as a job, whose coordinators have this long each, and room beside the workers. */
  timeoutMs?: number;
}

/** AWS without faults, but with its quotas and delays. The executors are the real ones, and each item is an echo. */
export class AwsModel {
  readonly meter: Meter;
  /** For each second, the worker time that went on items. */
  readonly busyMs: number[] = [];
  billedMs = 0;
  /** When each worker began its first item, and how long they all took from their events to that. */
  readonly firstBusyAt: number[] = [];
  coldMs = 0;
  /** The event that started each worker. */
  readonly firstEvents: BatchEvent[] = [];
  /** The thread of each coordinator that has been started. */
  readonly coordinators: Thread[] = [];
  readonly #time: Time;
  readonly #random: Random;
  readonly #job: Job;
  readonly #blobs = new MemoryBlobs();
  readonly #records = Object.assign(new MemoryRecords(), { pageRows: () => 5000 });
  readonly #clock: Process;
  #environments = 0;
  #idle = 0;
  #allowance = { count: 10 * newEnvironmentsPerSecond, at: 0 };

  constructor(time: Time, random: Random, job: Job) {
    this.#time = time;
    this.#random = random;
    this.#job = job;
    this.#clock = new Process(time, random, false);
    this.meter = new Meter(time);
    // Rows that finished long ago are dropped, only so that the simulation's own queries stay quick.
    this.#records.onWritten = ({ partition, sort, state }) => {
      if (state === 'done') time.after(60_000, () => this.#records.partitions.get(partition)?.delete(sort));
    };
  }

  backend(driver: Thread): Backend {
    const link = new Link(this.#time, this.#job.place);
    const request: Request = async (service, bodyBytes, apply) => {
      driver.spend(driverCpuMs.request);
      await this.#clock.sleep(driver.now() - this.#time.now);
      const reply = await link.carry(service, bodyBytes, () => this.#serve(service, apply));
      await new Promise<void>((resolve) => driver.defer(resolve));
      return reply;
    };
    const invoke = (event: WorkEvent): Promise<void> =>
      request('invoke', JSON.stringify(event).length, async () => {
        this.meter.invoke();
        const sentAt = this.#time.now;
        this.#time.after(this.#vary(PARAMETERS.eventQueueMs), () => this.#deliver(event as BatchEvent, sentAt, 1000));
      });
    const { workers, timeoutMs } = this.#job;
    return {
      ...this.#storage(request, (ms) => driver.spend(ms)),
      invoker: { invoke },
      invokeCoordinator: (event) => request('invoke', 200, async () => void this.#coordinate(event)),
      tuning: AWS_TUNING,
      concurrency: workers,
      workerLimit: { count: workers + (timeoutMs ? COORDINATOR_SLOTS : 0), remedy: 'simulate more' },
      memorySizesMb: [PARAMETERS.memoryMb],
      machine: { platform: 'linux', architecture: 'x64', nodeVersion: 'v24' },
      close: async () => {},
    };
  }

  #vary(ms: number): number {
    return ms * this.#random.between(0.5, 1.5);
  }

  async #serve<T>(service: Service, apply: () => Promise<T>): Promise<T> {
    const halfMs = this.#vary(latencyMs[service]) / 2;
    await this.#clock.sleep(halfMs);
    const reply = await apply();
    await this.#clock.sleep(halfMs);
    return reply;
  }

  #storage(request: Request, spend: (ms: number) => void): Storage {
    const { meter } = this;
    const [blobs, records] = [this.#blobs, this.#records];
    const read = <T>(key: string, apply: () => Promise<T>): Promise<T> =>
      request('blob', 0, () => apply().finally(() => meter.blob(key, false)));
    return {
      blobs: {
        put: (key, blob) =>
          request('blob', lengthOf([blob].flat()), () => blobs.put(key, blob).finally(() => this.#stored(key))),
        get: (key) => read(key, () => blobs.get(key)),
        has: (key) => read(key, () => blobs.has(key)),
        copy: () => Promise.reject(new Error('A map copies no blob.')),
        list: (prefix) => blobs.list(prefix),
        delete: (keys) =>
          request('blob', KEY_BYTES * keys.length, () => blobs.delete(keys).finally(() => meter.deletes(keys))),
      },
      records: {
        put: (write) =>
          request('record', JSON.stringify(write).length, () =>
            records.put(write).finally(() => meter.write(write.row)),
          ),
        get: (keys) => {
          spend(keys.length * driverCpuMs.row + Math.floor(keys.length / 100) * driverCpuMs.request);
          return request('record', KEY_BYTES * keys.length, () => records.get(keys).finally(() => meter.gets(keys)));
        },
        query: async (range) => {
          const page = await request('record', 3 * KEY_BYTES, async () => {
            const found = await records.query(range);
            meter.query(range.partition, found.rows);
            return found;
          });
          spend(page.rows.length * driverCpuMs.row);
          return page;
        },
      },
    };
  }

  /** A checkpoint's blobs are dropped after a while, only so that the simulation's own memory stays small. */
  #stored(key: string): void {
    this.meter.blob(key, true);
    if (/^checkpoints.*\.(index|results)$/.test(key))
      this.#time.after(key.endsWith('index') ? 0 : 40_000, () => this.#blobs.all.delete(key));
  }

  async #coordinate(event: JobEvent): Promise<void> {
    await this.#clock.sleep(this.#vary(PARAMETERS.eventQueueMs) + this.#vary(PARAMETERS.coldStartMs));
    const clock = new Thread(this.#time, this.#random);
    this.coordinators.push(clock);
    const backend = this.backend(clock);
    // It pays for each item that it sends, as a script does for each that it reads.
    const invoke: Invoker['invoke'] = (batch) => {
      clock.spend((((batch as BatchEvent).input?.bytes?.length ?? 0) * 0.75 * driverCpuMs.item) / (ENTRY_BYTES + 20));
      return backend.invoker.invoke(batch);
    };
    await coordinate(event, {
      backend: { ...backend, invoker: { invoke } },
      clock,
      remainingMs: this.#job.timeoutMs as number,
    });
  }

  #deliver(event: BatchEvent, sentAt: number, waitMs: number): void {
    const { now } = this.#time;
    const saved = this.#allowance.count + ((now - this.#allowance.at) * newEnvironmentsPerSecond) / 1000;
    this.#allowance = { count: Math.min(10 * newEnvironmentsPerSecond, saved), at: now };
    if (this.#idle > 0) {
      this.#idle--;
      void this.#execute(event, false);
    } else if (this.#environments < this.#job.workers && this.#allowance.count >= 1) {
      this.#environments++;
      this.firstEvents.push(event);
      this.#allowance.count--;
      void this.#execute(event, true);
    } else if (now + waitMs - sentAt < EVENT_AGE_MS)
      this.#time.after(waitMs, () => this.#deliver(event, sentAt, 2 * waitMs));
  }

  async #execute(event: BatchEvent, isCold: boolean): Promise<void> {
    const clock = this.#clock;
    const storage = this.#storage(
      (service, _, apply) => this.#serve(service, apply),
      () => {},
    );
    const startedAt = this.#time.now;
    if (isCold) await clock.sleep(this.#vary(PARAMETERS.coldStartMs));
    const acquire = async (): Promise<Runner> => {
      if (isCold) {
        await storage.blobs.get(`code/${event.program.archives[0]}`);
        await clock.sleep(PARAMETERS.runnerStartMs);
        this.firstBusyAt.push(this.#time.now);
        this.coldMs += this.#time.now - startedAt + PARAMETERS.eventQueueMs;
      }
      return this.#runner();
    };
    const host = { ...storage, clock, runners: { acquire, release() {} }, objects: byteCache(0) };
    await executeBatch(event, { ...host, remainingMs: 900_000, inlineResultBytes: INLINE_RESULT_BYTES });
    this.billedMs += this.#time.now - startedAt;
    this.#idle++;
  }

  /** Works through a job in one step, as item by item would take days. */
  #runner(): Runner {
    let kill = (): void => {};
    return {
      warm: false,
      kill: () => kill(),
      send() {},
      run: ({ args: pieces, handBackAfterMs = Number.POSITIVE_INFINITY }, listener) => {
        const args = contiguous(pieces);
        const itemMs = this.#job.itemMs * this.#random.between(0.8, 1.2);
        const count = Math.min(args.length / ENTRY_BYTES, Math.max(1, Math.ceil(handBackAfterMs / itemMs)));
        const [from, busyMs] = [this.#time.now, count * itemMs];
        const cancel = this.#time.after(busyMs, () => {
          this.#addBusy(from);
          listener.report({
            started: count,
            finished: count,
            outcomes: args.subarray(0, count * ENTRY_BYTES),
            busyMs,
            hasLeakedHandles: false,
            end: 'idle',
          });
        });
        kill = () => {
          cancel();
          this.#addBusy(from);
          kill = () => {};
          listener.died('was killed');
        };
      },
    };
  }

  #addBusy(from: number): void {
    const to = this.#time.now;
    for (let second = Math.floor(from / 1000); second * 1000 < to; second++) {
      this.busyMs[second] =
        (this.busyMs[second] ?? 0) + Math.min(to, (second + 1) * 1000) - Math.max(from, second * 1000);
    }
  }
}
