import type { Caller } from '../../driver/worker-channel.js';
import { FanrayError } from '../../protocol/errors.js';
import { failureEntry } from '../../protocol/values/entries.js';
import type { Failed, Notification, Request } from '../messages.js';
import { pack } from '../packing.js';
import type { HandlerSession } from './handler-session.js';
import type { NestedMap } from './nested-map.js';
import { ValueReader } from './stream-reader.js';
import type { Task } from './task.js';
import type { Value } from './value-store.js';

interface PendingRequest {
  kind: Request['kind'];
  withdraw?: () => void;
}

/** Answers the questions of one attempt. While one is open, the attempt is waiting, and gives up its slot. */
export class PendingRequests {
  readonly #session: HandlerSession;
  readonly #caller: Caller;
  readonly #maps: ReadonlyMap<string, NestedMap>;
  readonly #open = new Map<string, PendingRequest>();
  /** Each with the values that it was last given, whose blobs the worker may still be fetching. */
  readonly #readers = new Map<string, { reader: ValueReader; given?: Value[] }>();
  /** What the replies hold refs to. */
  readonly #held = new Set<unknown>();
  #waiting = 0;
  #paused = 0;

  constructor(session: HandlerSession, caller: Caller, maps: ReadonlyMap<string, NestedMap>) {
    this.#session = session;
    this.#caller = caller;
    this.#maps = maps;
  }

  /** `task` is the one that asks for room. */
  receive(head: Request | Extract<Notification, { kind: 'forget' | 'leave-stream' }>, task?: Task): void {
    if (head.kind === 'forget') this.#close(head.ask)?.withdraw?.();
    else if (head.kind === 'leave-stream') this.#reading(head.id).reader.leave();
    else {
      const asked: PendingRequest = { kind: head.kind };
      this.#open.set(head.ask, asked);
      this.#count(asked, 1);
      asked.withdraw = this.#answer(head, task);
    }
  }

  end(): void {
    for (const ask of this.#open.keys()) this.#close(ask)?.withdraw?.();
    for (const { reader } of this.#readers.values()) reader.leave();
    this.#readers.clear();
  }

  /** Returns the way to withdraw the question, where there is one. */
  #answer(request: Request, task: Task | undefined): (() => void) | undefined {
    const { table } = this.#session;
    const reply = (head: object = {}, values: readonly Buffer[] = []): void => {
      if (this.#close(request.ask)) this.#caller.reply({ head: { ...head, kind: 'reply', ask: request.ask }, values });
    };
    const fail = (error: unknown): void =>
      reply({ hasFailed: true } satisfies Failed, [failureEntry({ kind: 'throw', detail: error })]);
    const give = (values: readonly Value[] = []): void =>
      reply(
        {},
        values.map(({ entry }) => entry),
      );
    switch (request.kind) {
      case 'get':
        return table.whenAll(
          request.ids.map((id) => table.find(id)),
          request.timeoutMs,
          (outcome) => {
            if ('error' in outcome) return fail(outcome.error);
            this.#hold(outcome.values);
            give(outcome.values);
          },
        );
      case 'wait':
        return table.whenSome(
          request.ids.map((id) => table.find(id)),
          request.count,
          request.timeoutMs,
          (ready) => reply({ ready }),
        );
      case 'watch':
        return this.#session.watch(table.find(request.id), (failure) => (failure ? fail(failure.error) : reply()));
      case 'room':
        return task?.stream.whenRoom((allowed) => reply({ allowed }));
      case 'cancel':
        this.#session.cancel(table.find(request.id), request.isRecursive).then(() => reply(), fail);
        return undefined;
      case 'administer':
        this.#session.actorService
          ?.administer(request.request)
          .then((answer) => reply({}, [pack(answer, 'the answer').entry]))
          .catch(fail);
        return undefined;
      case 'read': {
        const reading = this.#reading(request.id);
        reading.reader.read().then((values) => {
          reading.given = values;
          this.#hold(values ?? []);
          give(values);
        }, fail);
        return undefined;
      }
      case 'outcomes': {
        const outcomes = this.#maps.get(request.id)?.outcomes() ?? Promise.reject(new FanrayError(ENDED_MAP));
        outcomes.then(({ head, values, holds }) => {
          for (const held of holds) this.#held.add(held);
          reply(head, values);
        }, fail);
        return undefined;
      }
    }
  }

  #hold(values: readonly Value[]): void {
    for (const { holds } of values) for (const held of holds) this.#held.add(held);
  }

  #reading(id: string): { reader: ValueReader; given?: Value[] } {
    const reading = this.#readers.get(id) ?? { reader: new ValueReader(this.#session.table.find(id)) };
    this.#readers.set(id, reading);
    return reading;
  }

  #close(ask: string): PendingRequest | undefined {
    const asked = this.#open.get(ask);
    this.#open.delete(ask);
    if (asked !== undefined) this.#count(asked, -1);
    return asked;
  }

  #count({ kind }: PendingRequest, change: number): void {
    if (kind === 'watch' || kind === 'administer') return;
    if (kind === 'room') this.#paused += change;
    else this.#waiting += change;
    this.#caller.setState(this.#waiting > 0 ? 'waiting' : this.#paused > 0 ? 'paused' : 'running');
  }
}

const ENDED_MAP = 'The map has ended with the task that called it. Read a map in the task that calls it.';
