import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../scripts/project.js';

/** Replaces what stands between a pair of markers in docs/performance.md. */
export function publish(marker: string, markdown: string | ((before: string) => string)): void {
  const path = join(PROJECT, 'docs/performance.md');
  const between = new RegExp(`(<!-- ${marker} -->\n)(.*?)\n?(<!-- /${marker} -->)`, 's');
  const page = readFileSync(path, 'utf8');
  if (!between.test(page)) throw new Error(`docs/performance.md has no pair of markers for "${marker}".`);
  const write = typeof markdown === 'string' ? (): string => markdown : markdown;
  writeFileSync(
    path,
    page.replace(between, (_, open, before, close) => `${open}${write(before)}\n${close}`),
  );
}

/** Puts a table's lines in the place of those that have the same first cell, and keeps the others. */
export function mergeTables(before: string, fresh: string): string {
  const lines = `${before}\n${fresh}`.split('\n').filter(Boolean);
  return [...new Map(lines.map((line) => [line.split(' | ')[0], line])).values()].join('\n');
}
