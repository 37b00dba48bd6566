// Reports what an actor's replicas cost, print and leave on the timeline.

import type { Engine } from '../../driver/engine.js';
import { describeActor, type Registration } from '../../protocol/actors.js';
import type { CostFactors, InvocationCost } from '../../report/invocation-cost.js';
import type { ReportScope } from '../../report/report-scope.js';
import { shortened } from '../../report/spans.js';
import type { CallTiming, ToCaller } from '../messages.js';
import type { LeaseView } from '../store/lease.js';

/** Unnamed actors of one class are reported on together. */
export function actorReportScope(root: ReportScope, actor: Pick<Registration, 'name' | 'className'>): ReportScope {
  return root.part('actor', describeActor(actor));
}

/** What one replica costs, prints and leaves on the timeline, for as long as this driver watches it. */
export class ReplicaReport {
  readonly scope: ReportScope;
  readonly #engine: Engine;
  readonly #actor: Registration;
  readonly #name: string;
  readonly #factors: CostFactors;
  readonly #stop: (error: Error) => void;
  /** The id of the last activation that was seen, and the cost of that one or of the one that has been sent for. */
  #activation: { id?: string; cost?: InvocationCost } = {};
  #isAwaitingClaim = false;

  constructor(engine: Engine, actor: Registration, index: number, stop: (error: Error) => void) {
    const { memorySizesMb, tuning } = engine.backend;
    this.scope = actorReportScope(engine.report.root, actor);
    this.#engine = engine;
    this.#actor = actor;
    this.#name = actor.replicas === 1 ? this.scope.name : `${this.scope.name} #${index}`;
    const memoryMb = actor.memoryMb ?? memorySizesMb[0] ?? 0;
    this.#factors = { memoryMb, heartbeatMs: tuning.heartbeatMs, items: 0, expectedMs: 0, isOpenEnded: true };
    this.#stop = stop;
  }

  /**
   * The error to give if no further call can be afforded. A call to an actor that is awake adds nothing to what is in
   * flight.
   */
  budgetError(): Error | undefined {
    const { usd = 0, account } = this.scope.account.spare() ?? {};
    const isAfforded = this.#activation.cost === undefined ? this.scope.affords(this.#factors).count > 0 : usd >= 0;
    return isAfforded ? undefined : account?.exceeded();
  }

  onActivation(): void {
    this.end(true);
    this.#activation = { id: this.#activation.id, cost: this.#send() };
    this.#isAwaitingClaim = true;
  }

  /** With `isFirst`, this driver has only begun to watch, and what the activation has cost so far is not its own. */
  follow({ status, lease: { activation } }: LeaseView, isFirst = false): void {
    if (activation === undefined) return;
    if (activation.id !== this.#activation.id || (isFirst && status === 'awake')) {
      if (!this.#isAwaitingClaim) this.end(true);
      this.#activation = {
        id: activation.id,
        cost: this.#activation.cost ?? (isFirst && status !== 'awake' ? undefined : this.#send()),
      };
    } else if (this.#isAwaitingClaim) return;
    this.#isAwaitingClaim = false;
    this.#activation.cost?.update(activation.usageReport, isFirst);
    if (status !== 'awake') this.end(false);
  }

  /** The activation is over, or this driver stops watching it. */
  end(isLost: boolean): void {
    const { id, cost } = this.#activation;
    if (cost === undefined) return;
    this.#activation = { id };
    cost.end(isLost && !this.#isAwaitingClaim);
    const fate = this.#isAwaitingClaim ? 'unclaimed' : isLost ? 'lost' : undefined;
    this.#isAwaitingClaim = false;
    if (this.#actor.events !== false) this.scope.record({ ...cost.timing(), name: this.#name, items: 0, fate });
  }

  print({ methods, ...printed }: Extract<ToCaller, { kind: 'printed' }>): void {
    this.scope.print(printed, (item) => {
      const method = methods[item ?? -1];
      return method === undefined ? this.#name : `${this.#name} ${method}()`;
    });
  }

  recordCall(
    name: string,
    sent: number,
    [worker, date, ms]: CallTiming,
    attempts: number,
    error: string | undefined,
  ): void {
    const start = Math.max(sent, Math.min(date, this.#engine.clock.date() - ms));
    const failure = error === undefined ? undefined : { failed: 1, error: shortened(error) };
    const attempt = attempts > 1 ? attempts : undefined;
    this.scope.record({ kind: 'call', name, worker, sent, start, ms, items: 1, attempt, ...failure });
  }

  #send(): InvocationCost {
    return this.scope.startInvocation(this.#factors, this.#stop);
  }
}
