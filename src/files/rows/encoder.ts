// What the writers of the three formats have in common.

import type { ColumnType } from '../parquet/column-types.js';
import type { Row, WriteSettings } from './settings.js';

/** Turns rows into bytes. Whenever the schema has to change, it begins another file. */
export interface Encoder {
  /** A struct of all the columns so far. In CSV they have no types, and JSON Lines has none at all. */
  readonly schema: ColumnType;
  /** It has read all that it needs of the row when it returns. */
  add(row: Row): void;
  end(): void;
}

export interface EncoderParts {
  settings: WriteSettings;
  /** Given if the columns are known and final. */
  schema: ColumnType | undefined;
  /** Ends the current file, if there is one, and begins the next. */
  begin(): void;
  write(bytes: Uint8Array): void;
  /** Is told how a value was written that will be read back as something else. */
  onChanged(how: string): void;
}

/** The pieces of a short text are freed while they are young, and a long one packs better. */
const FLUSHED_CHARS = { plain: 32 * 1024, gzip: 256 * 1024 };

/** Gathers lines, so that they are encoded and written many at a time. */
export class LineBuffer {
  readonly #parts: EncoderParts;
  #text = '';

  constructor(parts: EncoderParts) {
    this.#parts = parts;
  }

  add(line: string): void {
    this.#text += `${line}\n`;
    if (this.#text.length > (this.#parts.settings.gzip ? FLUSHED_CHARS.gzip : FLUSHED_CHARS.plain)) this.flush();
  }

  flush(): void {
    if (this.#text === '') return;
    if (!this.#text.isWellFormed()) this.#parts.onChanged('half of a surrogate pair as U+FFFD');
    this.#parts.write(Buffer.from(this.#text));
    this.#text = '';
  }
}
