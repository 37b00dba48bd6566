// Reads a source in S3 into pages, while work on the first pages goes on. A successor goes on after the last page.

import type { Warning } from '../../common/warnings.js';
import type { Engine } from '../../driver/engine.js';
import { Files } from '../../files/files.js';
import { ItemKeys } from '../../map/checkpoint/keys.js';
import { loadIndex } from '../../map/checkpoint/replay.js';
import { HeldInput } from '../../map/input.js';
import type { JobDefinition } from '../store/definition.js';
import { PageWriter } from '../store/page-writer.js';
import type { StoredInput } from '../store/pages.js';
import { type SourcePosition, sourceReader } from '../store/sources.js';
import type { CoordinatorContext } from './host.js';

const LINGER_MS = 500;

interface Expansion {
  engine: Engine;
  definition: JobDefinition;
  input: StoredInput;
  signal: AbortSignal;
  warn(warning: Warning): void;
  onPage(): void;
}

/** Resolves once the whole source is stored. It rejects if `signal` aborts before that. */
export async function expandSource(
  { job, host }: CoordinatorContext,
  { engine, definition: { source, options }, input, signal, warn, onPage }: Expansion,
): Promise<void> {
  if (source === undefined || input.total !== undefined) return;
  const { readSource = sourceReader({ files: new Files({ access: { region: source.region } }), warn }) } = host;
  const earlier = [...input.pages];
  const keys = new ItemKeys();
  // Equal lines and rows are told apart by how many came before. No object comes twice, and no item together with its index.
  if (source.kind !== 'objects' && !options.isIndexed) {
    for (const { first, count } of earlier) {
      signal.throwIfAborted();
      keys.restore((await input.itemsAt([first, count])).keys);
    }
  }
  /** The chunks that are not wholly in pages yet, each with the index of its first item. */
  let chunks: (SourcePosition & { first: number })[] = [];
  const writer = new PageWriter(engine, job, {
    index: source.mayReplay ? await loadIndex(engine, job.generation, options.replayErrors) : undefined,
    earlier,
    lingerMs: LINGER_MS,
    positionAt(count) {
      chunks = chunks.slice(chunks.findLastIndex(({ first }) => first < count));
      const { file, items, first } = chunks[0] as (typeof chunks)[number];
      return { file, items: items + count - first };
    },
    onPage(page) {
      input.add(page);
      onPage();
    },
  });
  const items = async function* (first: number): AsyncGenerator<unknown> {
    for await (const { values, ...position } of readSource(source, earlier.at(-1)?.position)) {
      chunks.push({ ...position, first });
      first += values.length;
      for (const value of values) yield value;
    }
  };
  const held = new HeldInput(items(writer.count));
  const reading = { keys, signal, options: { withIndex: options.isIndexed, limit: options.limit } };
  await writer.writeAll(held, reading).finally(() => void held.close().catch(() => {}));
}
