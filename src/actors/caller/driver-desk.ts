import { Poller } from '../../driver/poller.js';
import { describeActor, isLasting } from '../../protocol/actors.js';
import { describeThrown, TaskCancelledError } from '../../protocol/errors.js';
import { warnOfTrouble } from '../../protocol/warnings.js';
import type { Shippable } from '../../shipping/from-module.js';
import type { Annex, Enclosures } from '../../tasks/driver/annex.js';
import type { DriverSession } from '../../tasks/driver/driver-session.js';
import { counted, type Route } from '../../tasks/driver/scheduler.js';
import type { Task } from '../../tasks/driver/task.js';
import type { Value } from '../../tasks/driver/value-store.js';
import type { Referent } from '../../tasks/object-ref.js';
import { packCall } from '../../tasks/packing.js';
import type { Call } from '../../tasks/session.js';
import type { Terms } from '../../tasks/terms.js';
import { type Address, type Creation, type Desk, type Inquiry, type Invocation, nameOfCall } from '../desk.js';
import { deathError } from '../store/death.js';
import { destroy } from '../store/registry.js';
import { createActor } from './creation.js';
import { Directory } from './directory.js';
import { Gate } from './gate.js';
import { Group } from './group.js';
import { answer } from './inquiries.js';
import type { Exchange } from './line.js';
import { actorSubject } from './line-report.js';
import { Waking } from './waking.js';

const ENDED = { reason: 'its driver has ended' };

/** Actors for one driver: its script's, and those of its workers. */
export class DriverDesk implements Desk, Annex {
  readonly #session: DriverSession;
  readonly #parent: string | undefined;
  readonly #directory = new Directory(() => this.#open());
  readonly #gate = new Gate();
  /** Creations that have all they need. Another process cannot find their actors until they are done. */
  readonly #registering = new Set<Promise<unknown>>();
  /** The ids and names of new actors that nobody has called, and so would not hear of their failure. */
  readonly #uncalled = new Set<string | undefined>();
  #exchange: Exchange | undefined;
  #isEnrolled = false;
  #isLettingGo = false;
  #calls = 0;

  /** `parent` is given if this is the driver inside an actor, whose unnamed actors last as long as that does. */
  constructor(session: DriverSession, parent?: string) {
    this.#session = session;
    this.#parent = parent;
  }

  copy(served: Shippable, terms: Terms): (creation: Creation, args: Call) => void {
    const route = this.#session.parts.taskRoute(served, terms);
    return (creation, args) =>
      this.#create(creation, { args, needs: this.#session.own(args.needs), route, caller: this });
  }

  call(invocation: Invocation, args: Call): Referent {
    return this.#call(invocation, { args, needs: this.#session.own(args.needs), caller: this }).object;
  }

  accept(request: unknown, enclosures: Enclosures): Task | undefined {
    const asked = request as Creation | Invocation;
    return asked.kind === 'call' ? this.#call(asked, enclosures) : void this.#create(asked, enclosures);
  }

  async consult(request: unknown): Promise<unknown> {
    const inquiry = request as Inquiry;
    if (inquiry.kind === 'kill') this.#uncalled.delete(keyOf(inquiry.address));
    if (inquiry.kind === 'list') await Promise.all(this.#registering);
    const answering = answer(inquiry, this.#directory, () => this.#open());
    return (await this.#open()).engine.dispatcher.during(answering);
  }

  /** Resolves once the actors created so far exist, and the calls that wait for no ref are in their mailboxes. */
  async flushed(): Promise<void> {
    await Promise.all(this.#registering);
    await this.#gate.passed();
    await Promise.all([...this.#directory.groups.values()].flatMap(({ lines }) => lines.map((line) => line.flushed())));
  }

  /** The calls that have been sent are not cancelled when this driver ends. */
  letCallsGoOn(): void {
    this.#isLettingGo = true;
  }

  #call(invocation: Invocation, { id, args, needs, caller }: Enclosures): Task {
    const { address, method } = invocation;
    let found = this.#directory.find(address);
    if (this.#registering.size > 0 && !this.#isOwn(found)) found = this.#afterRegistering(found);
    if (method !== undefined && this.#uncalled.size > 0) this.#uncalled.delete(keyOf(address));
    this.#enrol();
    const task = this.#gate.enter(caller, invocation, found, (onReady) =>
      this.#session.scheduler.admit(nameOfCall(invocation), args, needs, id, onReady),
    );
    task.outlivesFailure = true;
    return counted(actorSubject(this.#session.parts.host.report.root, address), task);
  }

  #isOwn(found: Group | Promise<Group>): boolean {
    return found instanceof Group && !isLasting(found.actor) && found.actor.driver === this.#exchange?.engine.id;
  }

  /** The call may hold a new actor's handle, which whoever gets it must be able to look up. */
  async #afterRegistering(found: Group | Promise<Group>): Promise<Group> {
    return (await Promise.all([found, ...this.#registering]))[0];
  }

  /** A creation is a task, so that it waits for its refs, keeps the process alive, and is cancelled as any other. */
  #create(creation: Creation, { args, needs, route }: Enclosures): void {
    const { address } = creation;
    const { scheduler } = this.#session;
    let ready!: { resolve(inputs: readonly Value[]): void; reject(error: unknown): void };
    const readying = new Promise<readonly Value[]>((resolve, reject) => {
      ready = { resolve, reject };
    });
    let isNew = false;
    const creating = this.#directory.create(address, async () => {
      const [inputs, { engine }] = await Promise.all([readying, this.#open()]);
      const parts = { engine, store: scheduler.store, route: route as Route, inputs, parent: this.#parent };
      const created = await engine.dispatcher.during(createActor(creation, parts));
      isNew = created.isNew;
      return created;
    });
    const task = scheduler.admit(nameOfCall({ address }), args, needs, undefined, ({ inputs }) => {
      const registering: Promise<unknown> = Promise.allSettled([creating]).then(() =>
        this.#registering.delete(registering),
      );
      this.#registering.add(registering);
      ready.resolve(inputs as Value[]);
    });
    readying.catch(() => {});
    if (task.end !== undefined) ready.reject(task.end.error);
    else task.watch(() => ready.reject(task.end?.error));
    this.#uncalled.add(keyOf(address));
    this.#enrol();
    const start = async (group: Group): Promise<void> => {
      if (!isLasting(group.actor)) group.holds = [await readying, route?.holds];
      // A creation that was cancelled too late has still made the actor, which then starts at its first call.
      if (isNew && task.end === undefined)
        await Promise.all(group.lines.map(({ index }) => this.#construct(group, address, index)));
    };
    void creating
      .then(start)
      .catch((error: unknown) => this.#warnIfUnheard(address, error))
      .then(() => {
        this.#uncalled.delete(keyOf(address));
        task.finish({ value: packCall([], '') });
      });
  }

  #construct(group: Group, address: Address, index: number): Promise<void> {
    const invocation: Invocation = { kind: 'call', address: { ...address, index } };
    return new Promise((resolve, reject) => {
      this.#session.scheduler.admit(nameOfCall(invocation), packCall([], ''), [], undefined, (task) => {
        task.watch(() => (task.end && 'error' in task.end ? reject(task.end.error) : resolve()));
        group.send(task, invocation);
      });
    });
  }

  #warnIfUnheard(address: Address, error: unknown): void {
    if (!this.#uncalled.has(keyOf(address)) || error instanceof TaskCancelledError) return;
    const message = `The ${describeActor(address)} could not be created. ${describeThrown(error)}`;
    if (this.#exchange === undefined) warnOfTrouble(message);
    else this.#exchange.engine.warn(message);
  }

  async #open(): Promise<Exchange> {
    const session = this.#session;
    const engine = await session.parts.host.engine();
    const { records, pace } = engine.backend;
    this.#exchange ??= {
      ...{ engine, session, nextNumber: () => this.#calls++, isLettingGo: () => this.#isLettingGo },
      isInActor: this.#parent !== undefined,
      poller: new Poller(records, { ...pace, pollMs: pace.actorPollMs }, engine.clock, engine.id),
      waking: new Waking(engine),
    };
    return this.#exchange;
  }

  /** From its first use of an actor until it ends, the driver has something to clear up. */
  #enrol(): void {
    if (this.#isEnrolled) return;
    this.#isEnrolled = true;
    let settle!: () => void;
    const settled = new Promise<void>((resolve) => {
      settle = resolve;
    });
    const interrupt = (): void => {
      this.#isEnrolled = false;
      void this.#end().then(settle);
    };
    this.#session.parts.host.enrol({ isOver: true, settled, interrupt, onExit() {} });
  }

  async #end(): Promise<void> {
    await Promise.all(this.#registering);
    const ending = [...this.#directory.groups.values()].map(async (group) => {
      const { actor, lines } = group;
      const error = this.#isOwn(group) ? deathError(actor, ENDED) : new TaskCancelledError('The driver has ended.');
      if (this.#isOwn(group)) {
        for (const line of lines) line.death ??= error;
        // What cannot be deleted expires.
        await destroy(await this.#directory.registry(), actor, ENDED.reason, 'ended').catch(() => {});
      }
      await Promise.all(lines.map((line) => line.close(error)));
    });
    await Promise.all(ending);
    await this.#exchange?.engine.sweeper.flush();
  }
}

function keyOf({ id, name }: Partial<Address>): string | undefined {
  return name ?? id;
}
