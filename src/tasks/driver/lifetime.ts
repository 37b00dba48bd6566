import { TaskCancelledError } from '../../protocol/errors.js';
import type { Host } from '../../runtime/runtime.js';
import type { ValueStore } from './value-store.js';

export interface Tasks {
  isBusy(): boolean;
  /** Cancels them all. */
  interrupt(reason: Error, isSilent: boolean): void;
}

/** Keeps the runtime told of tasks and stored objects while there are any, and frees the objects when it ends. */
export class Lifetime {
  readonly #host: Host;
  readonly #store: ValueStore;
  readonly #tasks: Tasks;
  readonly #pendingIo = new Set<Promise<unknown>>();
  /** Takes it off the runtime's list. */
  #leave: (() => void) | undefined;

  constructor(host: Host, store: ValueStore, tasks: Tasks) {
    this.#host = host;
    this.#store = store;
    this.#tasks = tasks;
  }

  /** `work` never rejects. */
  track(work: Promise<unknown>): void {
    this.#pendingIo.add(work);
    this.review();
    void work.then(() => {
      this.#pendingIo.delete(work);
      this.review();
    });
  }

  review(): void {
    if (this.#tasks.isBusy() || this.#pendingIo.size > 0 || !this.#store.isEmpty) this.#leave ??= this.#register();
    else {
      this.#leave?.();
      this.#leave = undefined;
    }
  }

  #register(): () => void {
    const tasks = this.#tasks;
    let settle!: () => void;
    this.#host.register({
      get isOver() {
        return !tasks.isBusy();
      },
      settled: new Promise((resolve) => {
        settle = resolve;
      }),
      interrupt: (reason) => this.#end(reason),
      onExit: () => this.#store.clearNow(),
    });
    return settle;
  }

  #end(reason: Error | undefined): void {
    this.#tasks.interrupt(reason ?? new TaskCancelledError('The driver is ending.'), reason === undefined);
    // Results that were already on their way are freed too.
    this.track(Promise.all(this.#pendingIo).then(() => this.#store.clear()));
  }
}
