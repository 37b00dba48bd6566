// What a job's workers have printed, kept for `fanray attach`.

import type { TimedStorage } from '../../backends/ports.js';
import { BatchingWriter } from '../../common/batching-writer.js';
import type { JobAddress } from '../../protocol/jobs.js';
import type { OutputFd } from '../../protocol/printed.js';
import { expiryFrom } from '../../protocol/rows.js';
import type { Output } from '../../report/printer.js';
import { Series, Superseded } from './series.js';

const SPACING_MS = 250;

/** A row of the series `output`: texts, each with the stream that it went to. */
export type OutputRow = [fd: OutputFd, text: string][];

export class OutputWriter {
  readonly series: Series<OutputRow>;
  readonly #writer: BatchingWriter;
  readonly #waiting: OutputRow = [];

  constructor(storage: TimedStorage, job: JobAddress, rows: number) {
    this.series = new Series(storage, job, 'output', rows);
    this.#writer = new BatchingWriter(storage.clock, SPACING_MS, () => this.#write(expiryFrom(storage.clock.date())));
  }

  readonly print: Output = (fd, text) => {
    this.#waiting.push([fd, text]);
    void this.#writer.request();
  };

  flushed(): Promise<void> {
    return this.#writer.flushed();
  }

  /** Output is not worth failing a job for. A coordinator that died may have written more rows than its lease says. */
  async #write(expiresAt: number): Promise<void> {
    for (const row = this.#waiting.splice(0); ; this.series.next++) {
      const error = await this.series.append(row, expiresAt).catch((caught: unknown) => caught);
      if (!(error instanceof Superseded)) return;
    }
  }
}
