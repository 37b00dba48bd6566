// Stores and loads a stream's checkpoint.

import { readRow, swapRow } from '../../backends/ports.js';
import { forEachConcurrently } from '../../common/async.js';
import { CheckpointError, quote } from '../../common/errors.js';
import type { Engine } from '../../driver/engine.js';
import { newId, streamBlobPrefix, streamRowKey } from '../../protocol/addresses.js';
import { DamagedData, decodeBlob, encodeBlobPieces } from '../../protocol/blob.js';
import { type Row, readBody, writeBody } from '../../protocol/rows.js';
import { splitEntries, storedEntry, storedKeyOf } from '../../protocol/values/entries.js';
import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { Widths } from '../plan.js';

/** Where a stream stands between two epochs. Without its states, its JSON is part of the stored format. */
export interface StreamSnapshot {
  /** How many epochs are done. */
  epochs: number;
  /** The signature of each step. */
  shapes: string[];
  widths: Widths;
  /** The position of each source that has been read, by the source's id. */
  positions: Record<number, unknown>;
  ended: number[];
  states: Map<string, EncodedValue>;
}

/** One row points to a manifest, which holds or points to all the state of one epoch. */
export class StreamCheckpoint {
  readonly #engine: Engine;
  readonly #name: string;
  readonly #generation: string;
  readonly #id: string;
  /** The states of the last commit that are in blobs, with the keys of their lasting copies. */
  #copies = new Map<EncodedValue, string>();
  #manifest: string | undefined;
  #row: Row | undefined;
  #count = 0;

  constructor(engine: Engine, name: string, generation: string) {
    this.#engine = engine;
    this.#name = name;
    this.#generation = generation;
    this.#id = newId(engine.clock.date());
  }

  /** Takes the checkpoint over from any other run, and resolves to the stored snapshot. */
  async claim(shapes: readonly string[]): Promise<StreamSnapshot | undefined> {
    const { records, blobs } = this.#engine.backend;
    for (;;) {
      this.#row = await readRow(records, streamRowKey(this.#generation));
      if (this.#row?.state === 'deleted') throw this.#lost();
      const found = await blobs.list(streamBlobPrefix(this.#generation));
      const loading = this.#load(shapes);
      const isReadable = await loading.then(
        () => true,
        () => false,
      );
      // A run that is still going deletes a manifest once it has committed the next.
      if (!isReadable && (await readRow(records, streamRowKey(this.#generation)))?.owner !== this.#row?.owner) continue;
      const snapshot = await loading;
      if (!(await this.#write(this.#manifest))) continue;
      // The listed blobs were written by runs that can no longer commit, so the unused ones can go.
      const kept = new Set([this.#manifest, ...this.#copies.values()]);
      for (const key of found) if (!kept.has(key)) this.#engine.sweeper.add(key);
      return snapshot;
    }
  }

  async commit({ states, ...rest }: StreamSnapshot): Promise<void> {
    const { backend, sweeper } = this.#engine;
    const copies = new Map<EncodedValue, string>();
    await forEachConcurrently([...states.values()], async (value) => {
      const from = storedKeyOf(value.entry);
      if (from === undefined) return;
      const known = this.#copies.get(value);
      const key = known ?? this.#newKey('state');
      copies.set(value, key);
      if (known === undefined) await backend.blobs.copy(from, key);
    });
    const entries = [...states.values()].map((value) =>
      copies.has(value) ? storedEntry(copies.get(value) as string) : value.entry,
    );
    const manifest = this.#newKey('manifest');
    await backend.blobs.put(
      manifest,
      encodeBlobPieces([Buffer.from(JSON.stringify({ ...rest, slots: [...states.keys()] })), entries]),
    );
    if (!(await this.#write(manifest))) throw this.#lost();
    for (const [value, key] of this.#copies) if (!copies.has(value)) sweeper.add(key);
    if (this.#manifest !== undefined) sweeper.add(this.#manifest);
    this.#copies = copies;
    this.#manifest = manifest;
  }

  async #load(shapes: readonly string[]): Promise<StreamSnapshot | undefined> {
    const what = `The checkpoint ${quote(this.#name)}`;
    try {
      this.#manifest = this.#row && readBody<{ manifest?: string }>(this.#row, what, () => true).manifest;
      if (this.#manifest === undefined) return undefined;
      const [text, bytes] = decodeBlob(await this.#engine.backend.blobs.get(this.#manifest), what) as [Buffer, Buffer];
      const { slots, ...rest } = JSON.parse(text.toString()) as Omit<StreamSnapshot, 'states'> & { slots: string[] };
      if (rest.shapes.join() !== shapes.join()) {
        throw new CheckpointError(
          `${what} holds the state of other steps, or of another parallelism, which cannot be reused. Use another name, or deleteCheckpoint().`,
        );
      }
      const values = splitEntries(bytes).map((entry): EncodedValue => ({ entry, holds: [] }));
      this.#copies = new Map(
        values.flatMap((value) => (storedKeyOf(value.entry) ? [[value, storedKeyOf(value.entry) as string]] : [])),
      );
      return { ...rest, states: new Map(slots.map((slot, at) => [slot, values[at] as EncodedValue])) };
    } catch (error) {
      if (!(error instanceof DamagedData)) throw error;
      throw new CheckpointError(`${error.message}. Restore it from a backup, or start afresh with deleteCheckpoint().`);
    }
  }

  async #write(manifest: string | undefined): Promise<boolean> {
    const row = {
      ...streamRowKey(this.#generation),
      state: 'stream',
      owner: `${this.#id}-${this.#count++}`,
      body: writeBody({ manifest }),
    };
    const isWritten = (await swapRow(this.#engine.backend.records, row, this.#row))?.owner === row.owner;
    if (isWritten) this.#row = row;
    return isWritten;
  }

  #newKey(kind: string): string {
    return `${streamBlobPrefix(this.#generation)}${this.#id}-${this.#count++}.${kind}`;
  }

  #lost(): CheckpointError {
    return new CheckpointError(
      `The checkpoint ${quote(this.#name)} was deleted, or taken over by a later run. A stream's checkpoint serves one run at a time.`,
    );
  }
}
