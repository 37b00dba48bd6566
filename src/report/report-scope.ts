// A report scope is the unit that has a progress bar, an account and run events.

import type { ReportOptions } from '../options/map-options.js';
import type { Logs, Printed } from '../protocol/printed.js';
import { Account, type CostContext } from './account.js';
import type { ProgressReading } from './bar.js';
import { type CostFactors, InvocationCost, reserveUsd } from './invocation-cost.js';
import { totalUsd } from './prices.js';
import { plainText } from './printer.js';
import { type ProgressSource, progressDisplay } from './progress-display.js';
import type { Span, SpanKind } from './spans.js';

/** What the scopes of one run share. */
export interface ReportSink extends CostContext {
  /** Called when a top-level scope that was idle gets work. */
  onBusy(scope: ReportScope): void;
  /** Called when a top-level map or stream has nothing left in flight. It never rejects. */
  onFinished(): Promise<void>;
  print(printed: Printed, labelOf: (item: number | undefined) => string): void;
  record(span: Span): void;
}

export interface ProgressCounts extends Pick<ProgressReading, 'replayed' | 'failed'> {
  completed: number;
}

let scopeCount = 0;

/** A scope is the whole run, a map, a stream, the tasks of one function, or the calls of an actor. */
export class ReportScope implements ProgressSource {
  readonly id = scopeCount++;
  readonly name: string;
  readonly kind: SpanKind | 'run';
  readonly account: Account;
  readonly progress: boolean | undefined;
  readonly logs: Logs;
  readonly events: boolean;
  /** The top-level scope, which the script itself started. It is this scope or an ancestor. */
  readonly top: ReportScope;
  counts: ProgressCounts = { completed: 0, failed: 0, replayed: 0 };
  total: number | undefined;
  /** Whether it counts bytes, and not items. */
  isBytes = false;
  /** Is set while work that could be sent is held back. */
  waitingFor: (() => ProgressReading['waitingFor']) | undefined;
  /** Gives the user's text for the end of the bar. */
  text: (() => string | undefined) | undefined;
  readonly #sink: ReportSink;
  /**
   * The nearest scope that has settings of its own. Nested work is filed under that scope, so that it can share
   * batches.
   */
  readonly #anchor: ReportScope;
  #parts: Map<string, ReportScope> | undefined;
  #key: string | undefined;
  #submitted = 0;
  #pending = 0;

  /** `owner` names the work in the error of its budget. */
  constructor(
    sink: ReportSink,
    kind: ReportScope['kind'],
    name: string,
    options: ReportOptions,
    parent?: ReportScope,
    owner = kind === 'map' ? `The map of ${name.replace(/^The /, 'the ')}` : name,
  ) {
    const { progress, logs, events, maxCostUsd } = options;
    this.name = plainText(name.replace(/^The /, ''));
    this.kind = kind;
    this.account = new Account(
      sink,
      parent?.account,
      maxCostUsd === undefined ? undefined : { usd: maxCostUsd, owner },
    );
    this.progress = progress ?? parent?.progress;
    this.logs = logs ?? parent?.logs ?? true;
    this.events = events ?? parent?.events ?? true;
    this.top = parent === undefined || parent.kind === 'run' ? this : parent.top;
    this.#sink = sink;
    const isPlain = this.top !== this && (logs ?? events ?? maxCostUsd) === undefined;
    this.#anchor = isPlain && parent !== undefined ? parent.#anchor : this;
  }

  get isBusy(): boolean {
    return this.#pending > 0;
  }

  /** Opens the scope of a map or a stream, which is busy until `finish` is called. */
  open(kind: SpanKind, name: string, options: ReportOptions, owner?: string): ReportScope {
    const scope = new ReportScope(this.#sink, kind, name, options, this.#anchor, owner);
    scope.#begin();
    return scope;
  }

  /**
   * Gives the scope of the tasks or calls that have this name and these options. `group` tells functions of one name
   * apart.
   */
  part(kind: SpanKind, name: string, options: ReportOptions & { group?: string } = {}): ReportScope {
    const { progress, logs, events, maxCostUsd, group } = options;
    const anchor = this.#anchor;
    const key = `${kind} ${progress} ${logs} ${events} ${maxCostUsd} ${maxCostUsd && group} ${name}`;
    // A function that calls itself goes on under the same budget.
    const known = anchor.#key === key ? anchor : anchor.#parts?.get(key);
    if (known !== undefined) return known;
    const scope = new ReportScope(this.#sink, anchor.kind === 'stream' ? 'stream' : kind, name, options, anchor);
    scope.#key = key;
    anchor.#parts ??= new Map();
    anchor.#parts.set(key, scope);
    return scope;
  }

  /** Ends the progress bar, once the last result has been given. */
  hide(): void {
    progressDisplay.finish(this);
  }

  /** Call this once nothing of the scope is in flight. On a stack it resolves when the events are stored. */
  async finish(): Promise<void> {
    if (this.top === this) await this.#sink.onFinished();
    this.#pending--;
    this.#sink.settle();
  }

  /** Returns the number of a new task or call. The tasks that a task starts also count on the first one's bar. */
  submitted(): number {
    const { top } = this;
    if (top.kind === 'task' || top === this) {
      top.total = (top.total ?? 0) + 1;
      top.#begin();
    }
    return this.#submitted++;
  }

  ended(hasFailed: boolean): void {
    const { top } = this;
    if (top.kind !== 'task' && top !== this) return;
    top.counts[hasFailed ? 'failed' : 'completed']++;
    top.#pending--;
  }

  read(): ProgressReading {
    const { name, total, isBytes } = this;
    const { completed: done, failed, replayed } = this.counts;
    let inFlight = this.kind === 'actor' ? this.#pending : 0;
    if (this.kind !== 'actor') for (const { items } of this.account.holds) inFlight += items;
    const costUsd = this.#sink.prices && totalUsd(this.account.cost);
    const text = plainText(this.text?.() ?? '').replace(/\s+/g, ' ');
    return { name, done, failed, replayed, inFlight, total, isBytes, costUsd, waitingFor: this.waitingFor?.(), text };
  }

  /**
   * Gives how many items the budgets allow now, if each takes `expectedMs` and `leewayMs` of worker time is kept in
   * reserve. `exceeded` is set if waiting would not help.
   */
  affords(factors: CostFactors, leewayMs = 0): { count: number; exceeded?: Error } {
    const spare = this.account.spare();
    if (spare === undefined) return { count: Number.POSITIVE_INFINITY };
    const usdFor = (ms: number): number => reserveUsd(this.#sink, { ...factors, expectedMs: ms + leewayMs });
    const fixedUsd = usdFor(0);
    const oneUsd = usdFor(factors.expectedMs);
    if (spare.usd >= oneUsd) return { count: Math.floor((spare.usd - fixedUsd) / (oneUsd - fixedUsd)) || 1 };
    return { count: 0, exceeded: spare.account.holds.size === 0 ? spare.account.exceeded() : undefined };
  }

  startInvocation(factors: CostFactors, stop: InvocationCost['stop']): InvocationCost {
    return new InvocationCost(this.#sink, this.account, factors, stop);
  }

  print(printed: Printed, labelOf: (item: number | undefined) => string): void {
    if (this.logs === true) this.#sink.print(printed, labelOf);
  }

  record(span: Omit<Span, 'name' | 'kind'> & Partial<Span>): void {
    if (this.events) this.#sink.record({ name: this.name, kind: this.kind as SpanKind, ...span });
  }

  #begin(): void {
    if (this.#pending++ === 0 && this.top === this) this.#sink.onBusy(this);
  }
}
