import { randomUUID } from 'node:crypto';
import { chmodSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { inject } from 'vitest';

/** An empty folder outside the checkout, which workers can use too. */
export function freshDir(): string {
  const dir = mkdtempSync(join(inject('shared'), 'dir-'));
  chmodSync(dir, 0o777);
  return dir;
}

export function freshName(): string {
  return `test-${randomUUID()}`;
}

export function writeFiles(dir: string, files: Record<string, string | Uint8Array>): string {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), content);
  }
  return dir;
}
