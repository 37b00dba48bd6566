// Gathers a run's spans, and stores them every few seconds.

import type { Records } from '../backends/ports.js';
import type { Clock } from '../common/clock.js';
import { describeThrown } from '../common/errors.js';
import type { Cost } from '../options/stats.js';
import { type RunHead, type Span, shortened } from './spans.js';
import { headWrite, PAGE_SPANS, pageWrite } from './stored-runs.js';

const FLUSH_MS = 5000;
const LEAST_SPACING_MS = 100;

/** A browser could not draw more spans than this. */
export const MAX_SPANS = 500_000;

/** Calls of one method that follow each other this closely are one span. */
const SAME_SPAN_MS = 2;

/**
 * On this machine a page is filled until its row takes most of one of LMDB's pages of 4 KiB, which it then has to
 * itself.
 */
const REFILLED_PAGE = { spans: 512, bytes: 3600 };

export interface RecorderParts extends Pick<RunHead, 'id' | 'script' | 'stack'> {
  /** These records do not retry for long, because events are not worth delaying the end of a script. */
  records: Records;
  clock: Clock;
  cost(): Cost;
  inFlight(): number;
  /** Whether writes land in order, so that a page which is not full can be written again with more. */
  refillsPages: boolean;
  /** What earlier drivers have stored of the same run. */
  earlier?: RunHead;
  warn(message: string): void;
}

export class Recorder {
  readonly #parts: RecorderParts;
  readonly #head: Omit<RunHead, 'cost'>;
  /** For each worker, the unwritten span that its next call may be merged into. */
  readonly #lastCalls = new Map<string | undefined, Span>();
  #waiting: Span[] = [];
  /** The spans of the last page, if it is to be filled up. */
  #lastPage: Span[] = [];
  #count = 0;
  #beganAt: number | undefined;
  #flushedAt = Number.NEGATIVE_INFINITY;
  #cancelTimer: (() => void) | undefined;
  #writing: Promise<unknown> = Promise.resolve();
  #hasWarned = false;

  constructor(parts: RecorderParts) {
    const { id, script, stack, earlier } = parts;
    const counts = { endedAt: 0, batches: 0, failed: 0, pages: 0, dropped: 0, unfinished: 0 };
    this.#parts = parts;
    this.#head = { id, script, stack, startedAt: Number.POSITIVE_INFINITY, ...counts, ...earlier };
    this.#count = earlier?.batches ?? 0;
  }

  /** Work has begun. The run is stored even if no batch of it ever ends, as when all of it is replayed. */
  begin(date: number): void {
    if (this.#beganAt !== undefined) return;
    this.#beganAt = date;
    this.#flushSoon();
  }

  add(span: Span): void {
    const head = this.#head;
    head.startedAt = Math.min(head.startedAt, span.sent);
    head.endedAt = Math.max(head.endedAt, span.start + span.ms);
    head.batches += Number(span.kind !== 'call' && span.kind !== 'wait');
    head.failed += span.failed ?? 0;
    this.#flushSoon();
    if (span.kind === 'call' && this.#joinsLast(span)) return;
    if (this.#count++ >= MAX_SPANS) head.dropped++;
    else this.#waiting.push(span);
  }

  /** The writes begin before this returns, and on this machine they also complete. It never rejects. */
  flush(): Promise<unknown> {
    const { id, records, clock, cost, inFlight, refillsPages } = this.#parts;
    if (this.#cancelTimer === undefined && this.#head.unfinished <= inFlight()) return this.#writing;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#flushedAt = clock.now();
    this.#head.unfinished = inFlight();
    const fresh = this.#waiting.map((span) => ({
      ...span,
      name: shortened(span.name),
      usd: span.usd ? Number(span.usd.toPrecision(4)) : undefined,
    }));
    this.#waiting = [];
    this.#lastCalls.clear();
    const spans = fresh.length === 0 ? [] : [...this.#lastPage, ...fresh];
    if (spans.length > fresh.length) this.#head.pages--;
    const size = refillsPages ? REFILLED_PAGE.spans : PAGE_SPANS;
    const pages = Array.from({ length: Math.ceil(spans.length / size) }, (_, nth) =>
      spans.slice(nth * size, (nth + 1) * size),
    );
    const writes = pages.map((page) => pageWrite(id, this.#head.pages++, page, clock.date()));
    const last = pages.at(-1);
    if (refillsPages && last !== undefined)
      this.#lastPage =
        last.length < size && (writes.at(-1)?.row.body.length as number) < REFILLED_PAGE.bytes ? last : [];
    const times = this.#count === 0 ? { startedAt: this.#beganAt as number, endedAt: clock.date() } : undefined;
    writes.push(headWrite({ ...this.#head, ...times, cost: cost() }, clock.date()));
    const written = writes.map((write) => records.put(write).catch((error: unknown) => this.#warn(error)));
    this.#writing = Promise.all([this.#writing, ...written]).then(() => {});
    return this.#writing;
  }

  /**
   * A map or a stream has ended. On this machine the exit stores what is left, so a script that calls many small maps
   * need not wait for a sync after each.
   */
  flushAfterWork(): Promise<unknown> {
    const { clock, refillsPages } = this.#parts;
    const waitMs = this.#flushedAt + LEAST_SPACING_MS - clock.now();
    if (!refillsPages || waitMs <= 0 || this.#cancelTimer === undefined) return this.flush();
    this.#cancelTimer();
    this.#cancelTimer = clock.after(waitMs, () => void this.flush(), true);
    return this.#writing;
  }

  stop(): void {
    this.#cancelTimer?.();
  }

  #flushSoon(): void {
    this.#cancelTimer ??= this.#parts.clock.after(FLUSH_MS, () => void this.flush(), true);
  }

  #joinsLast(span: Span): boolean {
    const last = this.#lastCalls.get(span.worker);
    const isAlike = last?.name === span.name && last.attempt === span.attempt && !last.failed === !span.failed;
    if (!isAlike || span.start > last.start + last.ms + SAME_SPAN_MS) {
      this.#lastCalls.set(span.worker, span);
      return false;
    }
    const end = Math.max(last.start + last.ms, span.start + span.ms);
    last.start = Math.min(last.start, span.start);
    last.sent = Math.min(last.sent, span.sent);
    last.ms = end - last.start;
    last.items++;
    if (last.failed) last.failed++;
    return true;
  }

  #warn(error: unknown): void {
    if (!this.#hasWarned) this.#parts.warn(`Some run events could not be stored. ${describeThrown(error)}`);
    this.#hasWarned = true;
  }
}
