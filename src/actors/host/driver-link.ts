// Connects an actor to the driver that schedules the work which its calls start.

import { warnOfTrouble } from '../../common/warnings.js';
import { createEngine } from '../../driver/engine.js';
import type { Message } from '../../protocol/messages.js';
import { processMeter } from '../../protocol/usage.js';
import type { Output } from '../../report/printer.js';
import { Reporter } from '../../report/reporter.js';
import { WorkerRequestHandler } from '../../tasks/driver/worker-requests.js';
import type { WorkerNotification } from '../../tasks/messages.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import { EmbeddedSession } from '../embedded-session.js';
import { fetchCode } from '../store/definition.js';
import type { ActivationContext } from './lease-holder.js';

/** The activation that a link belongs to. */
export interface LinkOwner {
  readonly channel: DriverChannel;
  /** Passes the driver's reply on to the runner. */
  reply(message: Message): void;
  /** Takes what the actor's own tasks have printed. */
  output: Output;
  /** Is called when the link may have stopped being busy. */
  review(): void;
  fail(error: unknown): void;
}

export abstract class DriverLink {
  /** Whether work is under way that would end if the actor slept. */
  abstract readonly isBusy: boolean;
  /** Passes on a message from the runner. */
  abstract send(message: Message): void;
  /** Resolves once all that was sent would outlast this executor. */
  abstract flushed(): Promise<unknown>;
  abstract close(): Promise<void>;

  settle(item: number, hasSucceeded: boolean): void {
    const head: WorkerNotification = { kind: 'settled', hasSucceeded };
    this.send({ head: { ...head, item }, values: [] });
  }
}

/** An actor that ends with its driver sends its work to that driver, through the channel. */
export class RemoteDriver extends DriverLink {
  readonly isBusy = false;
  readonly #owner: LinkOwner;

  constructor(owner: LinkOwner) {
    super();
    this.#owner = owner;
  }

  send(message: Message): void {
    const { channel, reply } = this.#owner;
    channel.send(message);
    if (message.head.requestId !== undefined) channel.listen(reply);
  }

  flushed(): Promise<unknown> {
    return this.#owner.channel.flushed();
  }

  async close(): Promise<void> {
    this.#owner.channel.stopListening();
    await this.flushed();
  }
}

interface Driver {
  embedded: EmbeddedSession;
  requestHandler: WorkerRequestHandler;
}

/** An actor that outlives drivers has a driver of its own inside its executor, which starts when it is first needed. */
export class EmbeddedDriver extends DriverLink {
  readonly #context: ActivationContext;
  readonly #owner: LinkOwner;
  #driver: Driver | undefined;
  #passing: Promise<void> = Promise.resolve();
  #unpassed = 0;

  constructor(context: ActivationContext, owner: LinkOwner) {
    super();
    this.#context = context;
    this.#owner = owner;
  }

  get isBusy(): boolean {
    return this.#unpassed > 0 || this.#driver?.embedded.isBusy === true;
  }

  send({ head, values }: Message): void {
    const { channel, review, fail } = this.#owner;
    const pass = async (): Promise<void> => {
      this.#driver ??= await this.#open();
      this.#driver.requestHandler.receive({ head, values: await channel.storeLarge(values) });
    };
    this.#unpassed++;
    this.#passing = this.#passing
      .then(pass)
      .catch(fail)
      .then(() => {
        if (--this.#unpassed === 0) review();
      });
  }

  async flushed(): Promise<void> {
    await this.#passing;
    await this.#driver?.embedded.actors.flushed();
  }

  async close(): Promise<void> {
    await this.#passing;
    if (this.#driver === undefined) return;
    const { embedded, requestHandler } = this.#driver;
    embedded.actors.letCallsRun();
    requestHandler.end();
    await embedded.close('The actor that started it has gone to sleep.');
  }

  async #open(): Promise<Driver> {
    const { event, host, definition } = this.#context;
    const { reply, output, review } = this.#owner;
    const { clock, collect } = host;
    const code = await fetchCode(host.blobs, event.actor, definition);
    const warn = warnOfTrouble;
    const report = new Reporter({ clock, output, progress: false, logs: event.logs });
    // What the actor's tasks cost is added to the actor's own usage.
    report.root.account.onCharge = (usage) => processMeter.add(usage);
    const engine = createEngine(host.openBackend(), { ...event.limits, clock, warn, report });
    const embedded = new EmbeddedSession(engine, { collect, parent: event.actor.id, onSettled: review });
    const caller = { code, depth: definition.depth, scope: report.root, identity: this, reply };
    return { embedded, requestHandler: new WorkerRequestHandler(embedded.session, engine, caller) };
  }
}
