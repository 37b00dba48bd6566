// Turns rows into Parquet.

import type { Encoder, EncoderParts } from '../rows/encoder.js';
import type { Row } from '../rows/settings.js';
import { type ColumnType, NO_FIELDS, signatureOf } from './column-types.js';
import { Column, type Tally } from './column-values.js';

type Library = typeof import('./library.js');

/** A row group ends at whichever of these comes first. */
const GROUP = { rows: 100_000, bytes: 32 * 2 ** 20 };

const SAMPLED_TEXTS = 500;

/**
 * The library gives each text an ArrayBuffer of its own, which takes several times as long as Node's pool does. Texts
 * that repeat are left to it, as it encodes only those of its dictionary.
 */
function encodedIfVaried(values: unknown[]): unknown[] {
  const sample = values.slice(0, SAMPLED_TEXTS).filter((value) => typeof value === 'string');
  if (new Set(sample).size < 0.95 * SAMPLED_TEXTS) return values;
  return values.map((text) => (text === null ? null : Buffer.from(text as string)));
}

export class ParquetEncoder implements Encoder {
  readonly #library: Library;
  readonly #parts: EncoderParts;
  readonly #tally: Tally;
  readonly #root: Column;
  /** The values of the rows that wait for their group to be full. */
  readonly #waiting = new Map<string, { column: Column; values: unknown[] }>();
  #count = 0;
  #file:
    | { signature: string; writer: InstanceType<Library['ParquetWriter']>; bytes: InstanceType<Library['ByteWriter']> }
    | undefined;

  constructor(library: Library, parts: EncoderParts) {
    const { schema, settings, onChanged } = parts;
    this.#library = library;
    this.#parts = parts;
    this.#tally = { bytes: 0, columns: 0, isFixed: schema !== undefined, onChanged };
    this.#root = new Column(this.#tally, schema ?? { kind: 'struct' });
    for (const name of settings.columns ?? []) this.#root.part(name);
  }

  get schema(): ColumnType {
    return this.#root.type;
  }

  add(row: Row): void {
    for (const name of Object.keys(row)) {
      let waiting = this.#waiting.get(name);
      if (waiting === undefined) {
        waiting = { column: this.#root.part(name), values: [] };
        this.#waiting.set(name, waiting);
      }
      while (waiting.values.length < this.#count) waiting.values.push(null);
      waiting.values.push(waiting.column.take(row[name]));
    }
    const paddedBytes = 8 * ++this.#count * this.#tally.columns;
    if (this.#count === GROUP.rows || Math.max(this.#tally.bytes, paddedBytes) > GROUP.bytes) this.#writeGroup();
  }

  end(): void {
    if (this.#count > 0 || this.#file === undefined) this.#writeGroup();
    this.#endFile();
  }

  #writeGroup(): void {
    const { ByteWriter, ParquetWriter, snappyCompress } = this.#library;
    // The writer's types are those of an earlier version of the reader.
    const schema = this.#root.elements('schema', 'REQUIRED') as InstanceType<Library['ParquetWriter']>['schema'];
    const signature = signatureOf(this.schema);
    if (signature !== this.#file?.signature) {
      this.#endFile();
      this.#parts.begin();
      const bytes = new ByteWriter(this.#tally.bytes + 1024);
      this.#file = {
        signature,
        bytes,
        writer: new ParquetWriter({
          writer: bytes,
          schema,
          compressors: { SNAPPY: snappyCompress },
          createdBy: 'fanray',
        }),
      };
    }
    const columns = this.#root.parts.size > 0 ? [...this.#root.parts] : [[NO_FIELDS, undefined] as const];
    const columnData = columns.map(([name, column]) => {
      const [values, finish] = [this.#waiting.get(name)?.values ?? [], column?.finisher()];
      while (values.length < this.#count) values.push(null);
      return {
        name,
        data: finish ? values.map(finish) : encodedIfVaried(values),
        offsetIndex: false,
        encoding: column?.hasNegativeZero ? ('PLAIN' as const) : undefined,
      };
    });
    void this.#file.writer.write({ columnData, rowGroupSize: GROUP.rows });
    this.#drain();
    this.#waiting.clear();
    this.#count = 0;
    this.#tally.bytes = 0;
  }

  #endFile(): void {
    void this.#file?.writer.finish();
    this.#drain();
  }

  #drain(): void {
    if (this.#file === undefined) return;
    this.#parts.write(this.#file.bytes.getBytes());
    this.#file.bytes.index = 0;
  }
}
