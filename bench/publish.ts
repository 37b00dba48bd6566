import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../localstack/processes.js';

/** Replaces what stands between a pair of markers in docs/performance.md. */
export function publish(marker: string, markdown: string): void {
  const path = join(PROJECT, 'docs/performance.md');
  const between = new RegExp(`(<!-- ${marker} -->\n).*?(<!-- /${marker} -->)`, 's');
  writeFileSync(
    path,
    readFileSync(path, 'utf8').replace(between, (_, open, close) => `${open}${markdown}\n${close}`),
  );
}
