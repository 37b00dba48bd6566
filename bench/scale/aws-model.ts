import { AWS_TUNING } from '../../src/backends/aws/backend.js';
import type { Backend, Storage } from '../../src/backends/ports.js';
import type { Clock } from '../../src/common/clock.js';
import { byteCache } from '../../src/common/collections.js';
import type { BatchEvent, WorkEvent } from '../../src/protocol/events.js';
import { executeBatch } from '../../src/worker/executor.js';
import type { Runner } from '../../src/worker/runner.js';
import { MemoryBlobs, MemoryRecords } from '../../test/simulation/memory-storage.js';
import type { Random } from '../../test/simulation/random.js';
import { Process, type Time } from '../../test/simulation/time.js';
import { Meter } from './meter.js';
import { PARAMETERS } from './parameters.js';
import type { Thread } from './thread.js';

const { latencyMs, driverCpuMs, newEnvironmentsPerSecond } = PARAMETERS;
const EVENT_AGE_MS = 60_000;

/** A 32-bit number's entry. */
const ENTRY_BYTES = 5;

/** AWS without faults, but with its quotas and delays. The executors are the real ones, and each item is an echo. */
export class AwsModel {
  readonly meter: Meter;
  /** For each second, the worker time that went on items. */
  readonly busyMs: number[] = [];
  billedMs = 0;
  readonly #time: Time;
  readonly #random: Random;
  readonly #limit: number;
  readonly #itemMs: number;
  readonly #blobs = new MemoryBlobs();
  readonly #records = Object.assign(new MemoryRecords(), { pageRows: () => 5000 });
  readonly #clock: Process;
  #environments = 0;
  #idle = 0;
  #allowance = { count: 10 * newEnvironmentsPerSecond, at: 0 };

  constructor(time: Time, random: Random, limit: number, itemMs: number) {
    this.#time = time;
    this.#random = random;
    this.#limit = limit;
    this.#itemMs = itemMs;
    this.#clock = new Process(time, random, false);
    this.meter = new Meter(time);
    // Rows that finished long ago are dropped, only so that the simulation's own queries stay quick.
    this.#records.onWritten = ({ partition, sort, state }) => {
      if (state === 'done') time.after(60_000, () => this.#records.partitions.get(partition)?.delete(sort));
    };
  }

  backend(driver: Thread): Backend {
    const spend = (ms: number): void => driver.spend(ms);
    const invoke = (event: WorkEvent): Promise<void> =>
      this.#request(driver, spend, latencyMs.invoke, async () => {
        this.meter.invoke();
        const sentAt = this.#time.now;
        this.#time.after(this.#vary(PARAMETERS.eventQueueMs), () => this.#deliver(event as BatchEvent, sentAt, 1000));
      });
    const machine = { platform: 'linux', architecture: 'x64', nodeVersion: 'v24' };
    const fixed = { tuning: AWS_TUNING, concurrency: this.#limit, memorySizesMb: [PARAMETERS.memoryMb], machine };
    return { ...this.#storage(driver, spend), ...fixed, invoker: { invoke }, close: async () => {} };
  }

  #vary(ms: number): number {
    return ms * this.#random.between(0.5, 1.5);
  }

  async #request<T>(
    caller: Clock,
    spend: (ms: number) => void,
    roundTripMs: number,
    apply: () => Promise<T>,
  ): Promise<T> {
    const halfMs = this.#vary(roundTripMs) / 2;
    spend(driverCpuMs.request);
    await new Promise<void>((resolve) => this.#time.after(caller.now() - this.#time.now + halfMs, resolve));
    const reply = await apply();
    await new Promise<void>((resolve) => caller.after(halfMs, resolve));
    return reply;
  }

  #storage(caller: Clock, spend: (ms: number) => void): Storage {
    const { meter } = this;
    const [blobs, records] = [this.#blobs, this.#records];
    const request = <T>(ms: number, apply: () => Promise<T>, count: (reply: T) => void): Promise<T> =>
      this.#request(caller, spend, ms, async () => {
        const reply = await apply();
        count(reply);
        return reply;
      });
    return {
      blobs: {
        put: (key, blob) =>
          request(
            latencyMs.blob,
            () => blobs.put(key, blob),
            () => meter.blob(key, true),
          ),
        get: (key) =>
          request(
            latencyMs.blob,
            () => blobs.get(key),
            () => meter.blob(key, false),
          ),
        copy: () => Promise.reject(new Error('A map copies no blob.')),
        list: (prefix) => blobs.list(prefix),
        has: (key) =>
          request(
            latencyMs.blob,
            () => blobs.has(key),
            () => meter.blob(key, false),
          ),
        delete: (keys) =>
          request(
            latencyMs.blob,
            () => blobs.delete(keys),
            () => meter.deletes(keys),
          ),
      },
      records: {
        put: (write) =>
          request(
            latencyMs.record,
            () => records.put(write),
            () => meter.write(write.row),
          ),
        get: (keys) => {
          spend(keys.length * driverCpuMs.row + Math.floor(keys.length / 100) * driverCpuMs.request);
          return request(
            latencyMs.record,
            () => records.get(keys),
            () => meter.gets(keys),
          );
        },
        query: async (range) => {
          const page = await request(
            latencyMs.record,
            () => records.query(range),
            ({ rows }) => meter.query(range.partition, rows),
          );
          spend(page.rows.length * driverCpuMs.row);
          return page;
        },
      },
    };
  }

  #deliver(event: BatchEvent, sentAt: number, waitMs: number): void {
    const { now } = this.#time;
    const saved = this.#allowance.count + ((now - this.#allowance.at) * newEnvironmentsPerSecond) / 1000;
    this.#allowance = { count: Math.min(10 * newEnvironmentsPerSecond, saved), at: now };
    if (this.#idle > 0) {
      this.#idle--;
      void this.#execute(event, false);
    } else if (this.#environments < this.#limit && this.#allowance.count >= 1) {
      this.#environments++;
      this.#allowance.count--;
      void this.#execute(event, true);
    } else if (now + waitMs - sentAt < EVENT_AGE_MS)
      this.#time.after(waitMs, () => this.#deliver(event, sentAt, 2 * waitMs));
  }

  async #execute(event: BatchEvent, isCold: boolean): Promise<void> {
    const clock = this.#clock;
    const storage = this.#storage(clock, () => {});
    const startedAt = this.#time.now;
    if (isCold) await clock.sleep(this.#vary(PARAMETERS.coldStartMs));
    const acquire = async (): Promise<Runner> => {
      if (isCold)
        await storage.blobs.get(`code/${event.program.archives[0]}`).then(() => clock.sleep(PARAMETERS.runnerStartMs));
      return this.#runner();
    };
    const host = { ...storage, clock, runners: { acquire, release() {} }, objects: byteCache(0) };
    await executeBatch(event, { ...host, remainingMs: 900_000 });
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
      run: ({ args, handBackAfterMs = Number.POSITIVE_INFINITY }, listener) => {
        const itemMs = this.#itemMs * this.#random.between(0.8, 1.2);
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
