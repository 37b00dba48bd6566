// Runs one instance of a stage for one epoch, from its state and input to its next state and output.

import type { RowsHost } from '../../files/rows/settings.js';
import type { BadRow } from '../../options/row-options.js';
import { thaw } from '../../protocol/values/list.js';
import { batchingOf } from '../../shipping/batched.js';
import { pack } from '../../tasks/messages.js';
import type { ObjectRef } from '../../tasks/session.js';
import type { WorkerSession } from '../../tasks/worker/worker-session.js';
import { isClassStep } from '../graph.js';
import { type StageResult, type StageTask, slotOf } from '../messages.js';
import { freezeElement, openSlices } from '../pieces.js';
import { filtering, flatMapping, keying, mapping, type Push, partitioning, pushEach, reducing } from './chain.js';
import { PartWriter, reading, rowsHostOf } from './file-steps.js';
import { grouping } from './grouping.js';
import { KeyedState } from './keyed-state.js';
import { type Apply, type Operator, type OperatorHost, openOperator, type StepDefinition } from './operator.js';
import { ShuffleWriter } from './shuffle-writer.js';

type StageStep = StageTask['steps'][number];

export class StageRun {
  readonly #session: WorkerSession;
  readonly #task: StageTask;
  readonly #definitionOf: (id: number) => StepDefinition;
  readonly #saved: Map<string, Buffer | undefined>;
  readonly #pieces: readonly Buffer[];
  readonly #operators = new Map<number, Operator>();
  readonly #host: RowsHost;
  readonly #badRows: BadRow[] = [];
  #partWriter: PartWriter | undefined;
  #reduced: { id: number; state: KeyedState; atEnd: Push | undefined } | undefined;

  constructor(
    session: WorkerSession,
    definitionOf: (id: number) => StepDefinition,
    task: StageTask,
    inputs: readonly Buffer[],
  ) {
    this.#session = session;
    this.#host = rowsHostOf(session);
    this.#task = task;
    this.#definitionOf = definitionOf;
    this.#saved = new Map(task.slots.map((slot, at) => [slot, inputs[at]]));
    this.#pieces = inputs.slice(task.slots.length);
  }

  async run(): Promise<StageResult> {
    const { clock, deadline } = this.#session.channel.context;
    const { index, isLast, combiner } = this.#task;
    const startedAt = clock.now();
    const combine = (combiner === undefined ? undefined : this.#definitionOf(combiner).fn) as Apply | undefined;
    const shuffleWriter = new ShuffleWriter(
      this.#task,
      isClassStep({ fn: combine, kind: 'reduce' }) ? undefined : combine,
    );
    let workMs: number;
    let pieces: ReturnType<ShuffleWriter['finish']>;
    let part: Awaited<ReturnType<PartWriter['finish']>>;
    try {
      await this.#open();
      const openedAt = clock.now();
      await this.#work(shuffleWriter);
      pieces = shuffleWriter.finish();
      part = await this.#partWriter?.finish();
      workMs = clock.now() - openedAt;
    } catch (error) {
      await Promise.allSettled([...this.#operators.values()].map((operator) => operator.close?.(true)));
      throw error;
    } finally {
      this.#partWriter?.close();
    }
    const states: [string, Buffer | undefined][] = [];
    for (const [id, operator] of this.#operators)
      states.push([slotOf(id, index, 'own'), await operator.close?.(false)]);
    if (this.#reduced !== undefined)
      states.push([slotOf(this.#reduced.id, index, 'keyed'), isLast ? undefined : this.#reduced.state.save()]);
    return {
      pieces: pieces.map(({ to, count, bytes }) => ({
        to,
        count,
        ref: this.#put(bytes, "one instance's output of one epoch"),
      })),
      states: states.flatMap(([slot, bytes]) => (bytes ? [[slot, this.#put(bytes, "one instance's state")]] : [])),
      badRows: this.#badRows,
      part: part && {
        rows: part.rows,
        schema: part.schema,
        ref: this.#put(part.bytes, "one instance's file of one epoch"),
      },
      bytes: pieces.reduce((sum, { bytes }) => sum + bytes.length, part?.bytes.length ?? 0),
      workMs,
      timeShare: workMs / (deadline - startedAt),
      overheadMs: clock.now() - startedAt - workMs,
    };
  }

  async #open(): Promise<void> {
    const { steps, index, isLast } = this.#task;
    const host: OperatorHost = {
      constants: this.#session.channel.context.constants,
      context: () => ({ ...this.#session.context(), isLast }),
      warn: this.#host.warn,
    };
    for (const { id, kind, write } of steps) {
      if (write !== undefined) this.#partWriter = await PartWriter.open(this.#host, write);
      if (kind === 'read' || kind === 'write' || kind === 'pass') continue;
      this.#operators.set(
        id,
        await openOperator(this.#definitionOf(id), kind, this.#saved.get(slotOf(id, index, 'own')), host),
      );
    }
  }

  async #work(shuffleWriter: ShuffleWriter): Promise<void> {
    const { steps, slices, isSorted, isLast } = this.#task;
    const flushes: (() => Promise<void>)[] = [];
    const push = steps.reduceRight((next, step) => {
      const fn = this.#operators.get(step.id)?.apply as Apply;
      const batching = step.kind === 'reduce' ? undefined : batchingOf(fn);
      if (batching === undefined) return this.#link(step, fn, next);
      const grouped = grouping(
        { size: batching.size, call: (items) => batching.call(items, step.kind !== 'sink') },
        (one) => this.#link(step, one, next),
        shuffleWriter,
      );
      flushes.unshift(grouped.flush);
      return grouped.push;
    }, shuffleWriter.push);
    const isKeyed = steps[0]?.kind === 'reduce';
    for (const input of openSlices(this.#pieces, slices, isSorted)) {
      shuffleWriter.input = input;
      for (let at = 0; at < input.count; at++) {
        shuffleWriter.at = at;
        const waiting = push(input.valueAt(at), isKeyed ? input.keyAt(at) : undefined);
        if (waiting !== undefined) await waiting;
      }
    }
    shuffleWriter.input = undefined;
    if (isLast && this.#reduced?.atEnd) await pushEach(this.#reduced.state.values(), this.#reduced.atEnd);
    for (const flush of flushes) await flush();
  }

  #link({ id, kind, reduce, skipsBadRows }: StageStep, fn: Apply, next: Push): Push {
    const { steps, index, ways } = this.#task;
    switch (kind) {
      case 'pass':
        return next;
      case 'read':
        return reading(this.#host, skipsBadRows ? this.#badRows : undefined, next);
      case 'write':
        return (this.#partWriter as PartWriter).push;
      case 'map':
        return mapping(fn, next);
      case 'sink':
        return mapping(fn, () => undefined);
      case 'flatMap':
        return flatMapping(fn, next);
      case 'filter':
        return filtering(fn, next);
      case 'keyBy':
        return keying(fn, next);
      case 'partitionBy':
        return partitioning(fn, ways, next);
      case 'reduce': {
        const state = new KeyedState(this.#saved.get(slotOf(id, index, 'keyed')));
        this.#reduced = { id, state, atEnd: reduce?.isFinal ? next : undefined };
        // A fused step gets a copy, as it could otherwise change the state or see it change.
        const emit: Push =
          steps.length === 1 ? next : (value) => next(thaw(freezeElement(value, 'what reduce returned')));
        return reducing(fn, state, reduce?.isFinal ? undefined : emit);
      }
    }
  }

  #put(bytes: Buffer, subject: string): ObjectRef<Buffer> {
    return this.#session.put(pack(bytes, subject)).ref as ObjectRef<Buffer>;
  }
}
