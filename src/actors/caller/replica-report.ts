import type { Engine } from '../../driver/engine.js';
import { describeActor, type Registration } from '../../protocol/actors.js';
import type { CostFactors, InvocationCost } from '../../report/invocation-cost.js';
import type { ReportScope } from '../../report/report-scope.js';
import { shortened } from '../../report/spans.js';
import type { Ran, ToCaller } from '../messages.js';
import type { LeaseView } from '../store/lease.js';

/** Unnamed actors of one class are reported on together. */
export function actorReportScope(root: ReportScope, actor: Pick<Registration, 'name' | 'className'>): ReportScope {
  return root.part('actor', describeActor(actor));
}

/** What one replica costs, prints and leaves on the timeline, for as long as this driver watches it. */
export class ReplicaReport {
  readonly reportScope: ReportScope;
  readonly #engine: Engine;
  readonly #actor: Registration;
  readonly #name: string;
  readonly #costFactors: CostFactors;
  readonly #stop: (error: Error) => void;
  /** The last activation that it has seen, and the cost of that one or of the one that has been sent for. */
  #stay: { id?: string; invocationCost?: InvocationCost } = {};
  #isSentFor = false;

  constructor(engine: Engine, actor: Registration, index: number, stop: (error: Error) => void) {
    const { memorySizesMb, tuning } = engine.backend;
    this.reportScope = actorReportScope(engine.report.root, actor);
    this.#engine = engine;
    this.#actor = actor;
    this.#name = actor.replicas === 1 ? this.reportScope.name : `${this.reportScope.name} #${index}`;
    const memoryMb = actor.memoryMb ?? memorySizesMb[0] ?? 0;
    this.#costFactors = { memoryMb, beatMs: tuning.beatMs, items: 0, expectedMs: 0, isOpenEnded: true };
    this.#stop = stop;
  }

  /** Why no further call can be afforded. One to an actor that is awake adds nothing to what is in flight. */
  refusal(): Error | undefined {
    const { usd = 0, account } = this.reportScope.account.spare() ?? {};
    const isAfforded =
      this.#stay.invocationCost === undefined ? this.reportScope.affords(this.#costFactors).count > 0 : usd >= 0;
    return isAfforded ? undefined : account?.exceeded();
  }

  onActivation(): void {
    this.end(true);
    this.#stay = { id: this.#stay.id, invocationCost: this.#send() };
    this.#isSentFor = true;
  }

  /** With `isFirst`, this driver has only begun to watch, and what the activation has cost so far is not its own. */
  follow({ status, lease: { stay } }: LeaseView, isFirst = false): void {
    if (stay === undefined) return;
    if (stay.id !== this.#stay.id || (isFirst && status === 'awake')) {
      if (!this.#isSentFor) this.end(true);
      this.#stay = {
        id: stay.id,
        invocationCost: this.#stay.invocationCost ?? (isFirst && status !== 'awake' ? undefined : this.#send()),
      };
    } else if (this.#isSentFor) return;
    this.#isSentFor = false;
    this.#stay.invocationCost?.hear(stay.bill, isFirst);
    if (status !== 'awake') this.end(false);
  }

  /** The activation is over, or this driver stops watching it. */
  end(isLost: boolean): void {
    const { id, invocationCost } = this.#stay;
    if (invocationCost === undefined) return;
    this.#stay = { id };
    invocationCost.end(isLost && !this.#isSentFor);
    const fate = this.#isSentFor ? 'unclaimed' : isLost ? 'lost' : undefined;
    this.#isSentFor = false;
    if (this.#actor.events !== false)
      this.reportScope.record({ ...invocationCost.timing(), name: this.#name, items: 0, fate });
  }

  print({ methods, ...printed }: Extract<ToCaller, { kind: 'printed' }>): void {
    this.reportScope.print(printed, (item) => {
      const method = methods[item ?? -1];
      return method === undefined ? this.#name : `${this.#name} ${method}()`;
    });
  }

  recordCall(name: string, sent: number, [worker, date, ms]: Ran, attempts: number, error: string | undefined): void {
    const start = Math.max(sent, Math.min(date, this.#engine.clock.date() - ms));
    const failure = error === undefined ? undefined : { failed: 1, error: shortened(error) };
    const attempt = attempts > 1 ? attempts : undefined;
    this.reportScope.record({ kind: 'call', name, worker, sent, start, ms, items: 1, attempt, ...failure });
  }

  #send(): InvocationCost {
    return this.reportScope.send(this.#costFactors, this.#stop);
  }
}
