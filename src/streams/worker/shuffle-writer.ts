// Collects the output of a stage's instance, and divides it among the instances of the next stage.

import { thaw } from '../../protocol/values/list.js';
import { hashOf, type KeyId, storable } from '../keys.js';
import type { StageTask } from '../messages.js';
import { type Elements, freezeElement, PieceWriter } from '../pieces.js';
import { type Push, reducing } from './chain.js';
import type { KeyedValue } from './keyed-state.js';
import type { Apply } from './operator.js';

/** No task gives more elements than this, so the tags of two instances never overlap. */
const RANK_STEP = 2 ** 32;

interface Gathered {
  writer: PieceWriter;
  tags: number[];
}

export class ShuffleWriter {
  readonly push: Push;
  /** The current element is at `at` in `input`. The tags of its outputs start with its own tag. */
  input: Elements | undefined;
  at = 0;
  readonly #task: StageTask;
  readonly #subject: string;
  readonly #isKeyed: boolean;
  readonly #gathered = new Map<number, Gathered>();
  readonly #combined = new Map<KeyId, KeyedValue>();
  #count = 0;

  constructor(task: StageTask, combiner: Apply | undefined) {
    const kinds = task.steps.map(({ kind }) => kind);
    this.#task = task;
    this.#isKeyed = kinds.at(-1) === 'keyBy';
    this.#subject = `an element after ${kinds.findLast((kind) => kind.endsWith('ap')) ?? kinds.at(-1)}`;
    const find = (id: KeyId, first: unknown): KeyedValue | undefined => {
      const cell = this.#combined.get(id);
      // The function may change the value, so it gets a copy, as it would after a shuffle.
      if (cell === undefined) this.#combined.set(id, { id, value: thaw(freezeElement(first, this.#subject)) });
      return cell;
    };
    this.push = combiner ? reducing(combiner, { find }, undefined) : (value, route) => void this.#add(value, route);
  }

  finish(): { to: number; count: number; bytes: Buffer }[] {
    for (const { id, value } of this.#combined.values()) this.#add(value, id);
    return Array.from(this.#gathered, ([to, { writer, tags }]) => {
      return {
        to,
        count: writer.count,
        bytes: writer.finish(this.#task.isScattered ? padded(tags, writer.count) : tags),
      };
    });
  }

  #add(value: unknown, given: KeyId = 0): void {
    const route = storable(given);
    const { ways, rank, isScattered } = this.#task;
    const to = this.#isKeyed ? hashOf(route) % ways : (route as number);
    let gathered = this.#gathered.get(to);
    if (gathered === undefined) {
      gathered = { writer: new PieceWriter(this.#subject), tags: [] };
      this.#gathered.set(to, gathered);
    }
    gathered.writer.add(value, this.#isKeyed ? route : undefined);
    if (isScattered) {
      const { tags = [], width = 0 } = this.input ?? {};
      gathered.tags.push(width + 1);
      for (let column = 0; column < width; column++) gathered.tags.push(tags[this.at * width + column] as number);
    }
    gathered.tags.push(rank * RANK_STEP + this.#count++);
  }
}

/** Pads tags to one width, as their widths can differ after a union. In `tags`, each tag is preceded by its width. */
function padded(tags: readonly number[], count: number): number[] {
  let width = 0;
  for (let at = 0; at < tags.length; at += (tags[at] as number) + 1) width = Math.max(width, tags[at] as number);
  const even = new Array<number>(count * width).fill(0);
  for (let at = 0, row = 0; at < tags.length; at += (tags[at] as number) + 1, row++) {
    for (let column = 0; column < (tags[at] as number); column++)
      even[row * width + column] = tags[at + 1 + column] as number;
  }
  return even;
}
