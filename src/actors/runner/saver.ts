import { failureEntry } from '../../protocol/values/entries.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import type { ActorInit, FromActorRunner } from '../messages.js';
import type { ActorInstance, StateSnapshot } from './state.js';

/** State that takes less than this to save is saved after every call. */
const CHEAP_MS = 0.25;

/** Where it takes longer, quick calls share a save until they have run for this many times as long as it takes. */
const SAVES_PER_GROUP = 8;

export interface FinishedCall {
  serial: number;
  method: string | undefined;
  ms: number;
  entry: Buffer;
  holds?: string[];
}

/** Hands the outcomes of calls to the executor, each together with state that has its effects. */
export class Saver {
  hasLeft = false;
  readonly #instance: ActorInstance;
  readonly #session: WorkerSession;
  readonly #savesEach: boolean;
  /** The longest that each method has taken. */
  readonly #longestMs = new Map<string | undefined, number>();
  #finished: FinishedCall[] = [];
  /** How many of those the executor has heard the end of. */
  #told = 0;
  #last: Buffer | undefined;
  /** The last two, as a pause of the garbage collector can make one seem long. */
  #costsMs = [0, 0];
  #savedAt = 0;
  #saving: Promise<void> | undefined;
  #isDue = false;

  constructor(instance: ActorInstance, session: WorkerSession, { state, savesEach }: ActorInit) {
    this.#instance = instance;
    this.#session = session;
    this.#last = state;
    this.#savesEach = savesEach;
  }

  get isCheap(): boolean {
    return this.#savesEach || this.#costMs < CHEAP_MS;
  }

  add(finished: FinishedCall): void {
    this.#finished.push(finished);
    this.#longestMs.set(finished.method, Math.max(finished.ms, this.#longestMs.get(finished.method) ?? 0));
  }

  /** Nothing can be saved in the middle of a serial call, so what has finished is saved first unless that will be quick. */
  before(method: string | undefined): Promise<void> | undefined {
    const budgetMs = SAVES_PER_GROUP * this.#costMs;
    const isQuick = (this.#longestMs.get(method) ?? Number.POSITIVE_INFINITY) < Math.max(budgetMs, 20);
    if (this.isCheap || !isQuick || this.#now() - this.#savedAt > budgetMs) return this.flush();
    this.#tellEnds();
    return undefined;
  }

  /** For calls that overlap. Those that finish together share a save that is not cheap. */
  saveSoon(): void {
    if (this.isCheap && this.#saving === undefined) return void this.flush();
    this.#tellEnds();
    if (this.#isDue) return;
    this.#isDue = true;
    this.#session.channel.runnerContext.clock.defer(async () => {
      await this.#saving;
      this.#isDue = false;
      await this.flush();
    });
  }

  flush(): Promise<void> | undefined {
    return this.#finished.length > 0 ? this.save() : undefined;
  }

  /** After a failure the executor ends this process, so the promise then never settles. */
  save(isLeaving = false): Promise<void> | undefined {
    if (this.#saving !== undefined) return this.#saving.then(() => this.save(isLeaving));
    const [finished, startedAt] = [this.#finished, this.#now()];
    [this.#finished, this.#told] = [[], 0];
    const send = (snapshot: StateSnapshot): void => {
      this.#saving = undefined;
      this.#savedAt = this.#now();
      this.#costsMs = [this.#costsMs[1] as number, this.#savedAt - startedAt];
      this.hasLeft ||= isLeaving;
      this.#send(finished, snapshot);
    };
    const fail = (thrown: unknown): Promise<never> => {
      const serials = finished.map(({ serial }) => serial);
      this.#say({ kind: 'unsavable', serials }, [failureEntry({ kind: 'throw', detail: thrown })]);
      return new Promise(() => {});
    };
    try {
      const snapshot = this.#instance.save();
      if (snapshot instanceof Promise) this.#saving = snapshot.then(send, fail);
      else send(snapshot);
    } catch (thrown) {
      this.#saving = fail(thrown);
    }
    return this.#saving;
  }

  get #costMs(): number {
    return Math.min(...this.#costsMs);
  }

  #send(finished: readonly FinishedCall[], { entry, handles }: StateSnapshot): void {
    const values = finished.map((one) => one.entry);
    if (!this.#last?.equals(entry)) values.push(entry);
    this.#last = entry;
    const [serials, holds] = [finished.map(({ serial }) => serial), finished.map((one) => one.holds ?? (0 as const))];
    this.#say({ kind: 'saved', serials, holds, keeps: this.#session.share(handles), hasLeft: this.hasLeft }, values);
  }

  /** So that a crash is not laid at their door. */
  #tellEnds(): void {
    for (const { serial } of this.#finished.slice(this.#told)) this.#say({ kind: 'ended', serial });
    this.#told = this.#finished.length;
  }

  #now(): number {
    return this.#session.channel.runnerContext.clock.now();
  }

  #say(head: FromActorRunner, values?: Buffer[]): void {
    this.#session.channel.runnerContext.say(head, values);
  }
}
