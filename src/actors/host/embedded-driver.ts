import type { Backend } from '../../backends/ports.js';
import { createEngine, type Engine } from '../../driver/engine.js';
import { waitAtMost } from '../../protocol/clock.js';
import { FanrayError, TaskCancelledError } from '../../protocol/errors.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { Message } from '../../protocol/mail.js';
import { processMeter } from '../../protocol/usage.js';
import { warnOfTrouble } from '../../protocol/warnings.js';
import type { Output } from '../../report/printer.js';
import { Reporter } from '../../report/reporter.js';
import type { Activity, Host } from '../../runtime/runtime.js';
import { type DriverParts, DriverSession } from '../../tasks/driver/driver-session.js';
import { WorkerRequestHandler } from '../../tasks/driver/worker-request-handler.js';
import type { DriverChannel } from '../../worker/driver-channel.js';
import { DriverActorClient } from '../caller/driver-client.js';
import { type Definition, fetchCode } from '../store/definition.js';
import type { Registry } from '../store/registry.js';
import { DriverLink } from './driver-link.js';

/** How long cancelling its tasks may hold up the end of an activation. */
const CLOSING_MS = 1000;

export interface EmbeddedDriverParts {
  event: ActorEvent;
  host: Registry & Pick<DriverParts, 'collect'> & { openBackend(): Backend };
  definition: Definition;
  driverChannel: DriverChannel;
  reply(message: Message): void;
  /** Takes what its tasks have printed. */
  output: Output;
  onChange(): void;
  onError(error: unknown): void;
}

interface Driver {
  engine: Engine;
  session: DriverSession;
  requestHandler: WorkerRequestHandler;
}

/** For an actor that outlives drivers: a driver of its own inside its executor, started when first needed. */
export class EmbeddedDriver extends DriverLink {
  readonly #parts: EmbeddedDriverParts;
  readonly #activities = new Set<Activity>();
  #driver: Driver | undefined;
  #passing: Promise<void> = Promise.resolve();
  #unpassed = 0;

  constructor(parts: EmbeddedDriverParts) {
    super();
    this.#parts = parts;
  }

  get isBusy(): boolean {
    return this.#unpassed > 0 || [...this.#activities].some(({ isOver }) => !isOver);
  }

  send({ head, values }: Message): void {
    const { driverChannel, onChange, onError } = this.#parts;
    const pass = async (): Promise<void> => {
      this.#driver ??= await this.#open();
      this.#driver.requestHandler.receive({ head, values: await driverChannel.store(values) });
    };
    this.#unpassed++;
    this.#passing = this.#passing
      .then(pass)
      .catch(onError)
      .then(() => {
        if (--this.#unpassed === 0) onChange();
      });
  }

  async flushed(): Promise<void> {
    await this.#passing;
    await (this.#driver?.session.actorService as DriverActorClient | undefined)?.flushed();
  }

  async close(): Promise<void> {
    await this.#passing;
    if (this.#driver === undefined) return;
    const { engine, session, requestHandler } = this.#driver;
    const activities = [...this.#activities];
    (session.actorService as DriverActorClient).letCallsGoOn();
    requestHandler.end();
    for (const one of activities) one.interrupt(new TaskCancelledError('The actor that started it has gone to sleep.'));
    await waitAtMost(engine.clock, CLOSING_MS, Promise.all(activities.map(({ settled }) => settled)));
    await engine.tidy();
    await engine.close();
  }

  async #open(): Promise<Driver> {
    const { event, host, definition, reply, output, onChange } = this.#parts;
    const { clock, collect } = host;
    const code = await fetchCode(host.blobs, event.actor, definition);
    const warn = warnOfTrouble;
    const report = new Reporter({ clock, output, progress: false, logs: event.logs });
    // What its tasks cost goes on the actor's own bill.
    report.root.account.onCharge = (usage) => processMeter.add(usage);
    const engine = createEngine(host.openBackend(), { ...event.limits, clock, warn, report });
    const runtime: Host = {
      report,
      engine: async () => engine,
      settled: async () => {},
      register: (activity) => {
        this.#activities.add(activity);
        void activity.settled.then(() => this.#activities.delete(activity)).then(onChange);
      },
    };
    const session = new DriverSession({
      ...{ host: runtime, clock, collect, taskSpec: noScript, mapSpec: noScript },
      makeActorService: (own) => new DriverActorClient(own, event.actor.id),
    });
    const caller = {
      code,
      depth: definition.depth,
      reportScope: report.root,
      identity: this,
      argAt() {},
      setState() {},
      reply,
    };
    return { engine, session, requestHandler: new WorkerRequestHandler(session, engine, caller) };
  }
}

function noScript(): never {
  throw new FanrayError("An actor's own driver has no script, and takes functions only from its runner.");
}
