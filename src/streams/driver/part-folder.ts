// The driver's side of a stream's `writeRows`. A part is committed with its epoch, as a state is, and only then published
// under its number. So whatever is repeated after a crash writes the same bytes to the same name.

import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { forEachConcurrently } from '../../common/async.js';
import { CheckpointError, FanrayError, quote } from '../../common/errors.js';
import { isInS3 } from '../../files/files.js';
import { beingRead, isReadBy } from '../../files/in-use.js';
import { type ColumnType, mergeTypes, signatureOf } from '../../files/parquet/column-types.js';
import { alreadyThere, namesIn, remove, textAt } from '../../files/publishing.js';
import { UNFINISHED } from '../../files/rows/listing.js';
import type { WrittenRows } from '../../options/row-options.js';
import type { RunOptions } from '../../options/stream-options.js';
import { sha256 } from '../../protocol/addresses.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { Step } from '../graph.js';
import { slotOf } from '../messages.js';
import type { PlanNode, Stage } from '../plan.js';
import type { StreamSnapshot } from './checkpoint.js';
import type { StreamTasks } from './tasks.js';

const PART_NAME = /^part-\d+\.(csv|tsv|jsonl|parquet)(\.gz)?$/;

export interface WrittenPart {
  value: EncodedValue;
  rows: number;
  schema: ColumnType;
}

/** What a snapshot has as the step's position. This is part of the stored format. */
interface Written {
  /** It is the text of the folder's marker, until `isFinished` has been committed. */
  owner: string;
  isFinished?: boolean;
  rows: number;
  parts: number;
  /** The later parts are among the snapshot's states. */
  published: number;
  /** It holds the rows of all the parts. */
  schema: ColumnType;
  /** The hash of each part's own schema, with how many parts in a row have it. */
  runs: [hash: string, count: number][];
}

interface FolderParts {
  tasks: StreamTasks;
  snapshot: StreamSnapshot;
  options: RunOptions;
  stages: readonly Stage[];
}

export class PartFolder {
  readonly #parts: FolderParts;
  readonly #id: number;
  readonly #write: NonNullable<Step['write']>;
  readonly #folder: string;
  readonly #written: Written;
  /** Whether the folder is this stream's, and whether this run has marked it as unfinished. */
  #isClaimed: boolean;
  #isMarked = false;

  constructor(parts: FolderParts, { id, step }: PlanNode) {
    const stored = parts.snapshot.positions[id] as Written | undefined;
    this.#parts = parts;
    this.#id = id;
    this.#write = step.write as NonNullable<Step['write']>;
    this.#folder = isInS3(this.#write.path) ? this.#write.path.replace(/\/?$/, '/') : this.#write.path;
    this.#written = stored ?? {
      owner: randomUUID(),
      rows: 0,
      parts: 0,
      published: 0,
      schema: { kind: 'struct' },
      runs: [],
    };
    this.#isClaimed = this.#written.parts > 0;
    parts.snapshot.positions[id] = this.#written;
  }

  /** Refuses a folder that must not be written, and publishes what an earlier run has committed. */
  async open(): Promise<void> {
    const { stages, options } = this.#parts;
    await this.#checkNotRead(
      stages.flatMap(({ nodes }) => nodes.flatMap(({ step }) => step.text?.path ?? step.itemsPath ?? [])),
    );
    if (!this.#isClaimed) return void (await this.#checkEmpty());
    const names = new Set(await this.#names());
    for (let number = 0; number < this.#written.published; number++) {
      if (names.has(this.#nameOf(number))) continue;
      throw new CheckpointError(
        `The checkpoint ${quote(options.checkpoint as string)} has written ${quote(this.#pathOf(this.#nameOf(number)))}, which is gone. ` +
          'Put it back, or start afresh with deleteCheckpoint().',
      );
    }
    this.#isMarked = names.has(UNFINISHED) || !this.#written.isFinished;
    if (this.#isMarked) await this.#checkOwner();
    if (names.has(this.#nameOf(this.#written.parts))) throw this.#takenOver();
    await this.publish();
  }

  add({ value, rows, schema }: WrittenPart): void {
    const written = this.#written;
    const [hash, last] = [hashOf(schema), written.runs.at(-1)];
    mergeTypes(written.schema, schema);
    if (last?.[0] === hash) last[1]++;
    else written.runs.push([hash, 1]);
    written.rows += rows;
    written.isFinished = false;
    this.#parts.snapshot.states.set(slotOf(this.#id, written.parts++, 'part'), value);
  }

  /** This comes before each commit. What the folder held is removed only once there is something to replace it. */
  async claim(isEnd = false): Promise<void> {
    if (this.#isClaimed) return this.#written.isFinished ? undefined : this.#mark(true);
    if (this.#written.parts === 0 && !isEnd) return;
    const { files, warn } = this.#parts.tasks.host;
    const names = await this.#checkEmpty();
    if (names.some((name) => PART_NAME.test(name))) await this.#checkNotRead(beingRead.paths);
    await this.#mark(!this.#write.overwrite && names.length === 0);
    await forEachConcurrently(
      names.filter((name) => PART_NAME.test(name)),
      (name) => remove(files, this.#pathOf(name)),
    );
    const other = names.find((name) => !PART_NAME.test(name) && name !== UNFINISHED);
    this.#isClaimed = true;
    if (other === undefined) return;
    const message = `\`overwrite\` replaces only the parts in ${quote(this.#folder)}. Other files, such as ${quote(other)}, stay beside the new ones.`;
    warn({ code: 'FANRAY_ROWS_MIXED', message });
  }

  /** This comes after each commit. */
  async publish(): Promise<void> {
    const { tasks, snapshot } = this.#parts;
    const written = this.#written;
    const numbers = Array.from({ length: written.parts - written.published }, (_, at) => written.published + at);
    if (numbers.length > 0) await this.#checkOwner();
    await forEachConcurrently(numbers, async (number) => {
      const slot = slotOf(this.#id, number, 'part');
      const [path, value] = [this.#pathOf(this.#nameOf(number)), snapshot.states.get(slot) as EncodedValue];
      await tasks.runOnFile(
        { kind: 'publish', path },
        tasks.isShared(path) && !tasks.areHere ? 'worker' : 'driver',
        value,
      );
      snapshot.states.delete(slot);
      tasks.free([value]);
    });
    written.published = written.parts;
  }

  /** Gives all the parts one schema, as other readers take that of the first part and drop what it lacks. */
  async finish(): Promise<WrittenRows> {
    const { tasks } = this.#parts;
    const { rows, schema, runs, parts } = this.#written;
    await this.claim(true);
    const hashes = runs.flatMap(([hash, count]) => new Array<string>(count).fill(hash));
    const files = hashes.map((_, number) => this.#pathOf(this.#nameOf(number)));
    const wanted = hashOf(schema);
    await forEachConcurrently(
      files.filter((_, number) => hashes[number] !== wanted),
      (path) =>
        tasks.runOnFile(
          { kind: 'rewrite', path, settings: this.#write.settings, schema },
          tasks.isShared(path) ? 'worker' : 'driver',
        ),
    );
    this.#written.runs = parts === 0 ? [] : [[wanted, parts]];
    if (this.#isMarked) await this.#checkOwner();
    this.#written.isFinished = true;
    return { rows, files };
  }

  /** This comes after the last commit. */
  async release(): Promise<void> {
    if (this.#isMarked) await remove(this.#parts.tasks.host.files, this.#pathOf(UNFINISHED));
  }

  async #mark(isExclusive: boolean): Promise<void> {
    if (this.#isMarked) return;
    const task = { kind: 'publish', path: this.#pathOf(UNFINISHED), text: this.#written.owner, isExclusive } as const;
    await this.#parts.tasks.runOnFile(task, 'driver').catch(async (error: unknown) => {
      throw (await this.#names()).includes(UNFINISHED) && isExclusive ? this.#takenOver() : error;
    });
    this.#isMarked = true;
  }

  async #checkOwner(): Promise<void> {
    if ((await textAt(this.#parts.tasks.host.files, this.#pathOf(UNFINISHED))) !== this.#written.owner)
      throw this.#takenOver();
  }

  #takenOver(): FanrayError {
    const afresh = this.#parts.options.checkpoint === undefined ? '' : ', after deleteCheckpoint()';
    return new FanrayError(
      `Another stream has written to ${quote(this.#folder)} too, so its parts may be of both. Give each a folder of its own, ` +
        `and run them again${afresh}.`,
    );
  }

  async #checkNotRead(places: readonly string[]): Promise<void> {
    for (const place of places) {
      if (!(await isReadBy(place, this.#pathOf(this.#nameOf(0)), this.#pathOf('part-')))) continue;
      throw new FanrayError(
        `The stream would write into ${quote(this.#folder)} while it reads ${quote(place)}. Write to a folder outside that.`,
      );
    }
  }

  /** A run with a checkpoint may have been killed between marking the folder and its first commit. */
  async #checkEmpty(): Promise<string[]> {
    const names = await this.#names();
    const isOwn = (name: string): boolean => name === UNFINISHED && this.#parts.options.checkpoint !== undefined;
    if (!this.#write.overwrite && !names.every(isOwn)) throw alreadyThere(this.#folder, 'is not empty');
    return names;
  }

  async #names(): Promise<string[]> {
    return (await namesIn(this.#parts.tasks.host.files, this.#folder)).filter((name) => !name.startsWith('.'));
  }

  #nameOf(number: number): string {
    const { format, delimiter, gzip } = this.#write.settings;
    return `part-${String(number).padStart(7, '0')}.${delimiter === '\t' && format === 'csv' ? 'tsv' : format}${gzip ? '.gz' : ''}`;
  }

  #pathOf(name: string): string {
    return isInS3(this.#folder) ? this.#folder + name : join(this.#folder, name);
  }
}

function hashOf(schema: ColumnType): string {
  return sha256(signatureOf(schema)).slice(0, 16);
}
