// The session of a driver that has no script. A detached actor has one, and so has a job's coordinator.

import { waitAtMost } from '../common/clock.js';
import { FanrayError, TaskCancelledError } from '../common/errors.js';
import type { Engine } from '../driver/engine.js';
import type { Activity, Host } from '../runtime/runtime.js';
import { type DriverParts, DriverSession } from '../tasks/driver/driver-session.js';
import { DriverActorClient } from './caller/driver-client.js';

/** How long cancelling its tasks may hold up the end of the session. */
const CLOSING_MS = 1000;

interface Settings extends Pick<DriverParts, 'collect' | 'warn'> {
  /** The id of the actor that the actors made in this session end with. */
  parent?: string;
  /** Is called when some of its work has ended. */
  onSettled?(): void;
}

export class EmbeddedSession {
  readonly session: DriverSession;
  readonly #engine: Engine;
  readonly #activities = new Set<Activity>();

  constructor(engine: Engine, { parent, onSettled, ...parts }: Settings) {
    const host: Host = {
      report: engine.report,
      engine: async () => engine,
      settled: async () => {},
      register: (activity) => {
        this.#activities.add(activity);
        void activity.settled.then(() => this.#activities.delete(activity)).then(onSettled);
      },
    };
    const makeActors = (own: DriverSession): DriverActorClient => new DriverActorClient(own, parent);
    const { clock } = engine;
    this.#engine = engine;
    this.session = new DriverSession({ ...parts, host, clock, taskSpec: noScript, mapSpec: noScript, makeActors });
  }

  get actors(): DriverActorClient {
    return this.session.actors as DriverActorClient;
  }

  get isBusy(): boolean {
    return [...this.#activities].some(({ isOver }) => !isOver);
  }

  /** Cancels what is running with this message, and closes the engine. */
  async close(reason: string): Promise<void> {
    const engine = this.#engine;
    const activities = [...this.#activities];
    for (const one of activities) one.interrupt(new TaskCancelledError(reason));
    await waitAtMost(engine.clock, CLOSING_MS, Promise.all(activities.map(({ settled }) => settled)));
    await engine.tidy();
    await engine.close();
  }
}

function noScript(): never {
  throw new FanrayError('This driver has no script, and takes functions only from its runners.');
}
