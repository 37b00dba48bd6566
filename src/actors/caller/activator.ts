import type { Dispatchable } from '../../driver/dispatcher.js';
import type { Engine } from '../../driver/engine.js';
import { describeActor, type Registration } from '../../protocol/actors.js';
import type { Activation } from './activation.js';

/** Of the workers that can exist at once, actors leave this share to tasks for as long as they can. */
const TASKS_SHARE = 0.25;

export interface Activatable {
  readonly actor: Registration;
  wake(): void;
  fail(error: unknown): void;
}

/** Wakes actors as there are workers and resources for them, and sends idle ones to sleep when those are short. */
export class Activator implements Dispatchable {
  readonly depth = 1;
  readonly isDelayed = false;
  /** Those that hold a worker, oldest first. */
  readonly activations = new Set<Activation>();
  readonly #engine: Engine;
  readonly #activatables = new Set<Activatable>();

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.dispatcher.add(this);
  }

  get isStarved(): boolean {
    return this.#activatables.size > 0 && this.#next() === undefined;
  }

  want(activatable: Activatable, isWanted: boolean): void {
    if (!isWanted) this.#activatables.delete(activatable);
    else if (!this.#activatables.has(activatable)) {
      this.#activatables.add(activatable);
      this.#engine.dispatcher.wake();
    }
  }

  trySend(): boolean {
    const activatable = this.#next();
    if (activatable === undefined) this.#makeRoom();
    else if (this.#activatables.delete(activatable)) activatable.wake();
    return activatable !== undefined;
  }

  starve(): void {
    const [activatable] = this.#activatables;
    activatable?.fail(
      this.#engine.capacity.shortage(`The ${describeActor(activatable.actor)}`, activatable.actor.resources),
    );
  }

  get #isFull(): boolean {
    const { backend, capacity } = this.#engine;
    const limit = backend.workerLimit?.count ?? Number.POSITIVE_INFINITY;
    return capacity.workers >= limit || this.activations.size >= Math.max(1, Math.floor(limit * (1 - TASKS_SHARE)));
  }

  #next(): Activatable | undefined {
    if (this.#activatables.size === 0) return undefined;
    const { backend, capacity } = this.#engine;
    const limit = backend.workerLimit?.count ?? Number.POSITIVE_INFINITY;
    // Tasks may hold all the workers for ever, in turns, so one actor at a time queues for a worker among them.
    const isTurn = this.activations.size === 0 && capacity.idle < limit;
    // Where all the others wait, it may be for this one.
    const isAwaited = capacity.idle === capacity.workers && capacity.workers < limit;
    if (this.#isFull && !isTurn && !isAwaited) return undefined;
    for (const activatable of this.#activatables)
      if (capacity.roomFor(activatable.actor.resources, this.depth) > 0) return activatable;
    return undefined;
  }

  #makeRoom(): void {
    const { capacity, dispatcher } = this.#engine;
    if (capacity.counts.resting === 0 || (this.#activatables.size === 0 && !dispatcher.isAnyStarved)) return;
    const activations = [...this.activations];
    let wanted = this.#isFull
      ? Math.max(1, this.#activatables.size) - activations.filter((activation) => activation.isDismissed).length
      : 0;
    for (const activation of activations)
      if (activation.isResting && (wanted-- > 0 || activation.holdsResources)) activation.dismiss();
  }
}
