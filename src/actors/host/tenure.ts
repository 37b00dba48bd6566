import { isLasting } from '../../protocol/actors.js';
import { backoffMs, waitAtMost } from '../../protocol/clock.js';
import { TaskCancelledError, TaskError } from '../../protocol/errors.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { Message } from '../../protocol/mail.js';
import { pack } from '../../tasks/packing.js';
import type { ExecutorHost } from '../../worker/executor.js';
import { Post } from '../../worker/post.js';
import type { Job, RunnerRequest } from '../../worker/runner.js';
import { type Opening, PACKET_MESSAGES } from '../messages.js';
import { type CallOptions, isSerial, unknownGroup } from '../options.js';
import { codeKeyOf, type Definition } from '../store/definition.js';
import { instanceId } from '../store/registry.js';
import { Agenda, type Call } from './agenda.js';
import { Blame } from './blame.js';
import { Curfew } from './curfew.js';
import { takeCalls } from './feeding.js';
import { UNREAD_MS } from './generators.js';
import { Journal, type Progress } from './journal.js';
import type { Keeper } from './keeper.js';
import { Life } from './life.js';
import { Outcomes } from './outcomes.js';
import { OwnRoot, type OwnRootParts } from './own-root.js';
import { Prints } from './prints.js';
import { Reader, type ReaderHooks } from './reader.js';
import { DistantRoot, type Root } from './root.js';

/** No more is read while this much waits, and no call starts while results of this size wait to be committed. */
const BACKLOG = { calls: 100_000, bytes: 64 * 2 ** 20 };

/** After this many executors in a row have vanished, each call is recorded before it starts, to find the guilty one. */
const CAREFUL_AFTER_LOSSES = 2;

export interface TenureParts {
  event: ActorEvent;
  host: ExecutorHost & OwnRootParts['host'];
  keeper: Keeper;
  definition: Definition;
  /** The last saved state. */
  state: Buffer | undefined;
  /** When the invocation began. */
  startedAt: number;
  isTakeover: boolean;
}

/** The work of one executor for one actor: reads calls, has them run in one runner after another, and commits them. */
export class Tenure {
  readonly curfew: Curfew;
  readonly reader: Reader;
  readonly #parts: TenureParts;
  readonly #agenda: Agenda;
  readonly #post: Post;
  readonly #root: Root;
  readonly #journal: Journal;
  readonly #outcomes: Outcomes;
  readonly #blame: Blame;
  readonly #prints: Prints;
  readonly #methods: Map<string | undefined, CallOptions>;
  #state: Buffer | undefined;
  #keeps: string | undefined;
  #life: Life | undefined;
  #lives = 0;
  /** Calls before this serial are recorded as they start. */
  #carefulUntil = 0;
  #failure: { error: unknown } | undefined;
  #onNews: (() => void) | undefined;

  constructor(parts: TenureParts) {
    const { event, host, keeper, definition } = parts;
    const { settings } = definition;
    const [onChange, onError] = [(): void => this.#review(), (error: unknown): void => this.fail(error)];
    const reply = (message: Message): void => this.#life?.reply(message);
    const output: OwnRootParts['output'] = (fd, text) => this.#prints.add(fd, undefined, Buffer.from(`${text}\n`));
    const post = new Post(event, host, { onSent: (mail) => keeper.beat(mail), onError });
    this.#parts = parts;
    this.#post = post;
    this.#state = parts.state;
    this.#methods = new Map(settings.methods);
    this.#agenda = new Agenda(settings);
    this.#root = isLasting(event.actor)
      ? new OwnRoot({ ...parts, post, reply, output, onChange, onError })
      : new DistantRoot(post, reply);
    this.#journal = new Journal({
      ...{ ...parts, post, onError },
      progress: () => this.#progress(),
      prepare: async () => void (await this.#root.flushed()),
      onCommitted: () => {
        this.reader.expectNews();
        this.#review();
      },
    });
    this.#prints = new Prints(event, host.clock, this.#journal);
    this.#outcomes = new Outcomes({
      ...{ actor: event.actor, agenda: this.#agenda, journal: this.#journal, prints: this.#prints },
      ...{ clock: host.clock, worker: host.billing?.bill().worker },
    });
    this.#blame = new Blame(settings, keeper.lease, this.#journal, this.#outcomes);
    this.curfew = new Curfew({ ...parts, idleTimeoutMs: settings.idleTimeoutMs, onChange });
    this.reader = new Reader(event, host, {
      onCall: (call) => this.#admit(call),
      onMessage: (caller, head) => this.#hear(caller, head),
      onRead: (isLoss) => {
        if (isLoss) void this.#journal.commit();
        this.#review();
      },
      isFull: () => this.#agenda.size >= BACKLOG.calls || this.#agenda.bytes >= BACKLOG.bytes,
      onError,
    });
  }

  /** Ends with the lease given up. It rejects, with the lease still held, if the work could not be done or committed. */
  async run(): Promise<void> {
    try {
      await this.#takeUp();
      while (await this.#hasWork()) await this.#live();
      this.reader.stop();
      this.#prints.close();
      if (this.#blame.death !== undefined) this.#journal.note(this.#blame.death);
      if (this.#failure === undefined) await this.#journal.close(this.#blame.death ? 'dead' : 'asleep');
    } catch (error) {
      this.fail(error);
    }
    this.curfew.close();
    this.#prints.close();
    this.reader.stop();
    await Promise.all([this.#journal.abandon(), this.#root.close()]);
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  /** Stops at once, and commits nothing more. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    void this.#journal.abandon();
    this.reader.stop();
    this.#life?.end({ kind: 'stopped' });
    this.#onNews?.();
  }

  async #takeUp(): Promise<void> {
    const { keeper, isTakeover } = this.#parts;
    const { losses, running = [] } = keeper.lease;
    await this.#journal.holdDuring(this.reader.restore(keeper.lease));
    await this.reader.listen();
    if (this.#agenda.size === 0 && losses > 0) this.#journal.note({ losses: 0 });
    else if (isTakeover)
      this.#blame.afterLoss(
        losses,
        running.flatMap((serial) => this.#agenda.at(serial) ?? []),
      );
    if (losses >= CAREFUL_AFTER_LOSSES) this.#carefulUntil = this.reader.count * PACKET_MESSAGES;
  }

  /** Waits until a runner is needed, or none will be. */
  async #hasWork(): Promise<boolean> {
    for (;;) {
      this.#review();
      if (this.#failure !== undefined || this.#blame.death !== undefined) return false;
      if (this.#agenda.size > 0 && this.curfew.allowsRunner(this.#lives === 0)) return true;
      if (this.curfew.isLeaving) return false;
      await new Promise<void>((resolve) => {
        this.#onNews = resolve;
      });
    }
  }

  async #live(): Promise<void> {
    const { event, host, definition } = this.#parts;
    const { clock } = host;
    const request: RunnerRequest = {
      ...definition.code,
      attempt: event.attempt,
      keyOf: (hash) => codeKeyOf(event.actor, definition.code, hash),
      logs: event.logs,
      onPrint: (fd, serial, bytes) => this.#prints.add(fd, life.held.get(serial as number)?.call, bytes),
      onCold: host.billing?.noteCold,
    };
    const life: Life = new Life({
      ...{ clock, post: this.#post, root: this.#root, journal: this.#journal, outcomes: this.#outcomes },
      acquire: (stop) => host.runners.acquire(request, stop),
      job: () => this.#job(),
      onSaved: (state, keeps) => this.#saved(state, keeps),
      onChange: () => this.#review(),
      isInTheWay: ({ group }) =>
        this.#agenda.isAnyQueued(group) || (isSerial(definition.settings) && life.held.size > 1),
      onUnread: (call) => this.#cancel(call, unread(this.#outcomes.nameOf(call)), true),
    });
    this.#life = life;
    this.#lives++;
    const demise = await life.run();
    this.#life = undefined;
    if (demise.kind !== 'late') this.#blame.afterLife(life, demise, this.#state !== undefined);
    else {
      this.#blame.afterDeadline(life, clock.now(), this.curfew.fullMs);
      if (this.#outcomes.count === 0) throw outOfTime();
    }
    this.#agenda.requeue();
    // What a constructor needs, such as a database, may be back in a moment.
    if (this.#blame.unmade > 0 && this.#blame.death === undefined)
      await waitAtMost(clock, backoffMs(this.#blame.unmade, 200, 2000, clock.random()), new Promise(() => {}));
  }

  #job(): Job {
    const { event, definition } = this.#parts;
    const { actor, index, attempt } = event;
    const { settings, args } = definition;
    const opening: Opening = {
      place: { actorId: instanceId(actor, index), index, parallelism: actor.replicas },
      actor: { id: actor.id, name: actor.name },
      ...{ isSerial: isSerial(settings), isLasting: isLasting(actor), transient: settings.transient },
      ...{ args, state: this.#state, savesEach: this.#blame.savesEach },
    };
    return {
      args: pack(opening, "the actor's arguments and state").entry,
      remainingMs: this.curfew.remainingMs,
      scope: `${attempt.run.id}-${this.#lives}`,
      ...{ calling: 'item', itemConcurrency: 1, itemAttempt: 1, isKept: false, budgetBytes: 1, careful: true },
    };
  }

  #admit(call: Call): void {
    call.group ??= this.#methods.get(call.method)?.group;
    call.events ??= this.#methods.get(call.method)?.events;
    this.#agenda.add(call);
    if (!this.#agenda.hasGroup(call.group))
      this.#outcomes.reject(call, unknownGroup(call.group as string, this.#parts.definition.settings.groups));
  }

  #hear(caller: string, head: Parameters<ReaderHooks['onMessage']>[1]): void {
    const call = 'call' in head ? this.#agenda.find(caller, head.call) : undefined;
    if (head.kind === 'from') this.#journal.acknowledge(caller, head.seen);
    else if (head.kind === 'rest') {
      if (head.stay === this.#parts.event.attempt.run.id) this.curfew.dismiss(head.dropsTasks);
    } else if (call === undefined) return;
    else if (head.kind === 'room') this.#life?.generators.grant(call, head.allowed);
    else this.#cancel(call, new TaskCancelledError(`${this.#outcomes.nameOf(call)} was cancelled.`), head.isRecursive);
  }

  #cancel(call: Call, error: Error, isRecursive: boolean): void {
    this.#outcomes.reject(call, error);
    this.#life?.stop(call, isRecursive);
  }

  #saved(state: Buffer | undefined, keeps: string[]): void {
    if (state === undefined) return;
    const { driver } = this.#parts.event.actor;
    const text = keeps.join();
    this.#state = state;
    this.#journal.note({}, state);
    if (driver !== undefined && text !== this.#keeps) this.#journal.tell(driver, { kind: 'keeps', holds: keeps });
    this.#keeps = text;
  }

  #review(): void {
    const life = this.#life;
    this.curfew.update(this.#agenda.size > 0 || Boolean(life?.held.size), this.#root.isBusy);
    this.#onNews?.();
    if (life === undefined) return;
    const serial = isSerial(this.#parts.definition.settings);
    const order = this.curfew.orderFor(life, serial, this.#agenda.size > 0);
    if (order === 'leave') life.leave();
    else if (order === 'orphaned' || order === 'late') life.end({ kind: order });
    else if (order === 'feed' && life.isMade && !life.isLeaving && this.#journal.bytes < BACKLOG.bytes) {
      const isCareful = this.#isCareful;
      for (const call of takeCalls(this.#agenda, life.held, serial && !isCareful))
        life.give(call, isCareful ? this.#journal.commit() : undefined);
    }
    life.generators.review();
  }

  get #isCareful(): boolean {
    return this.#carefulUntil > 0 && this.#agenda.floor < this.#carefulUntil;
  }

  #progress(): Progress {
    const { ranges, charges } = this.#agenda.summary();
    const read = this.reader.count;
    const floor = ranges[0]?.[0] ?? read * PACKET_MESSAGES;
    const running = this.#isCareful ? [...(this.#life?.held.keys() ?? [])] : undefined;
    return { read, floor, ranges, charges, running, spent: this.reader.takeBlobsBefore(floor) };
  }
}

function unread(name: string): TaskError {
  return new TaskError(
    `${name} was stopped, as nobody read its values for ${UNREAD_MS / 1000} s while other calls waited behind it. ` +
      'Read it to its end first, or give it a concurrency group of its own.',
  );
}

function outOfTime(): Error {
  return new Error(
    "loading its code and state used up much of the Lambda function's time. Deploy the stack with a longer `timeout`",
  );
}
