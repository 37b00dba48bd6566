import { type AttemptAddress, attemptBlobKey, attemptRowKey, type RowKey } from '../../src/protocol/addresses.js';
import { decodeInput, decodeResults } from '../../src/protocol/batch-blobs.js';
import type { BatchEvent } from '../../src/protocol/events.js';
import type { Row } from '../../src/protocol/rows.js';
import { failureKindAt, readEntry } from '../../src/protocol/values/entries.js';
import type { Workload } from './cloud.js';
import type { MemoryBlobs, MemoryRecords } from './memory-storage.js';
import { never, type Running } from './runners.js';
import type { Item, Scenario } from './scenario.js';
import type { Time } from './time.js';

interface Sent {
  address: AttemptAddress;
  ids: number[];
  executor?: object;
  isDisturbed?: boolean;
}

interface LedgerParts {
  time: Time;
  scenario: Scenario;
  blobs: MemoryBlobs;
  records: MemoryRecords;
  /** A job's coordinators must know of all that any of them has sent. */
  isJob?: boolean;
}

const idOf = ({ partition, sort }: RowKey): string => `${partition}/${sort}`;

/** Sees all that really happens, and notes each broken promise. */
export class Ledger implements Workload {
  readonly violations: string[] = [];
  /** When each item started, each time. */
  readonly starts = new Map<number, number[]>();
  /** How many coordinators have held a job's lease, and when the first job ended. */
  terms = 0;
  jobEndedAtMs = Number.NaN;
  /** When that job began to stop, and when each of its coordinators was killed or frozen. */
  #stoppingAtMs = Number.NaN;
  readonly #coordinatorFaults: number[] = [];
  readonly #sent = new Map<string, Sent>();
  readonly #open = new Set<Sent>();
  /** The items whose success is in a completion record that the present driver must know of. */
  #recorded = new Set<number>();
  readonly #kept = new Set<number>();
  #inherited = new Set<number>();
  readonly #yielded = new Set<number>();
  #run: string | undefined;
  readonly #parts: LedgerParts;

  constructor(parts: LedgerParts) {
    this.#parts = parts;
    parts.records.onWritten = (row, before) => this.#written(row, before);
  }

  get invocations(): number {
    return this.#sent.size;
  }

  check(holds: boolean, promise: string): void {
    if (!holds) this.violations.push(`at ${Math.round(this.#parts.time.now)} ms: ${promise}`);
  }

  driverStarts(): void {
    this.#recorded = new Set(this.#kept);
    this.#inherited = new Set(this.#kept);
    this.#yielded.clear();
    this.#open.clear();
    this.#run = undefined;
  }

  yielded({ id }: Item): void {
    this.#yielded.add(id);
  }

  sent({ attempt: address, input }: BatchEvent): void {
    const id = idOf(attemptRowKey(address));
    if (this.#sent.has(id)) return;
    const { blobs, records, scenario } = this.#parts;
    // A coordinator that was frozen may send an event that its successor has withdrawn.
    if (records.read(attemptRowKey(address))?.state === 'revoked' && this.#parts.isJob) return;
    const { args } = decodeInput(
      input.key === undefined ? Buffer.from(input.bytes, 'base64') : blobs.all.get(input.key),
      address,
    );
    const sent = {
      address,
      ids: Array.from(
        args.offsets.subarray(0, -1),
        (offset) => (readEntry(args.pieces[0] as Buffer, offset) as Item).id,
      ),
    };
    this.#run = address.execution.id;
    this.#sent.set(id, sent);
    this.#open.add(sent);
    for (const other of this.#open)
      if (/done|revoked/.test(records.read(attemptRowKey(other.address))?.state ?? '')) this.#open.delete(other);
    this.check(this.#open.size <= scenario.options.concurrency, 'more attempts are in flight than the cap allows');
    // A second copy races the first, whose record the driver may not have seen yet.
    const isCopy = (item: number): boolean =>
      !!scenario.options.speculate && !this.#yielded.has(item) && !this.#inherited.has(item);
    for (const item of sent.ids.filter((one) => !isCopy(one)))
      this.check(!this.#recorded.has(item), `item ${item} was sent again after it was recorded`);
  }

  work({ event, executor, sleep, crash, killExecutor }: Running, [arg]: unknown[]): unknown {
    const item = arg as Item;
    const nth = this.#started(item, event, executor);
    const finish = (): unknown => {
      if (item.does === 'throw' || (item.does === 'flaky' && nth === 1)) throw new Error(`item ${item.id} threw`);
      if (item.does === 'succeed' || item.does === 'flaky') return `result ${item.id}`;
      if (item.does === 'crash') crash();
      if (item.does === 'fatal') killExecutor();
      return never();
    };
    return item.ms === 0 ? finish() : sleep(item.ms).then(finish);
  }

  /** Says how many times the item has now started. */
  #started(item: Item, { attempt }: BatchEvent, executor: object): number {
    const sent = this.#sent.get(idOf(attemptRowKey(attempt))) as Sent;
    sent.executor ??= executor;
    this.check(sent.executor === executor, `two executors ran attempt ${attempt.number}`);
    const starts = [...(this.starts.get(item.id) ?? []), this.#parts.time.now];
    this.starts.set(item.id, starts);
    return starts.length;
  }

  disturbed({ attempt }: BatchEvent): void {
    const sent = this.#sent.get(idOf(attemptRowKey(attempt)));
    if (sent !== undefined) sent.isDisturbed = true;
  }

  coordinatorDisturbed(): void {
    this.#coordinatorFaults.push(this.#parts.time.now);
  }

  /** How many coordinators were killed or frozen from a minute before the job began to stop. */
  get lateFaults(): number {
    return this.#coordinatorFaults.filter((atMs) => atMs > this.#stoppingAtMs - 60_000).length;
  }

  /** How many attempts at an item lost their executor. */
  disturbances(id: number): number {
    return [...this.#sent.values()].filter(({ ids, isDisturbed }) => isDisturbed && ids.includes(id)).length;
  }

  #leaseWritten({ state, owner, body }: Row): void {
    if (body.includes('"ending"')) this.#stoppingAtMs ||= this.#parts.time.now;
    if (state === 'held' && owner.endsWith('.0')) this.terms++;
    if (state !== 'ended') return;
    this.jobEndedAtMs ||= this.#parts.time.now;
    const { records } = this.#parts;
    const open = [...this.#open].filter(
      ({ address }) => !/done|revoked/.test(records.read(attemptRowKey(address))?.state ?? ''),
    );
    this.check(open.length === 0, 'the job ended with attempts in flight');
  }

  #written(row: Row, before: Row | undefined): void {
    if (row.sort === 'lease') this.#leaseWritten(row);
    const sent = this.#sent.get(idOf(row));
    if (sent === undefined) return;
    if (this.#parts.scenario.options.speculate && before?.state === 'done' && row.state === 'revoked') {
      // The loser of a race is erased, and the winner may have handed back what the loser had finished.
      for (const id of sent.ids) for (const known of [this.#recorded, this.#kept, this.#inherited]) known.delete(id);
      return;
    }
    const isSettled = before?.state === 'done' || before?.state === 'revoked';
    this.check(
      !isSettled || before.state === row.state,
      `attempt ${sent.address.number} went from ${before?.state} to ${row.state}`,
    );
    if (row.state !== 'done' || isSettled || JSON.parse(row.body).outcomes === 0) return;
    const blob = this.#parts.blobs.all.get(attemptBlobKey(sent.address, 'results'));
    this.check(blob !== undefined, `attempt ${sent.address.number} was recorded without its results`);
    if (blob === undefined) return;
    const { outcomes, positions } = decodeResults(blob, sent.address);
    for (const [nth, position] of positions.entries()) {
      if (failureKindAt(outcomes.bytes, outcomes.offsets[nth] as number) !== undefined) continue;
      if (sent.address.execution.id === this.#run || this.#parts.isJob)
        this.#recorded.add(sent.ids[position] as number);
      if (sent.address.execution.generation !== undefined) this.#kept.add(sent.ids[position] as number);
    }
  }
}
