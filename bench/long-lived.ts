// npm run bench:long-lived: a driver's heap and folder must not double between its first 2,000 calls and 20,000.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const dir = mkdtempSync(join(tmpdir(), 'fanray-bench-'));
try {
  const args = ['--expose-gc', 'test/scripts/many-captures.mjs', JSON.stringify({ looks: [2000, 20_000] })];
  const env = { ...process.env, FANRAY_DIR: dir, FANRAY_STACK: '' };
  const [early, late] = JSON.parse(execFileSync(process.execPath, args, { env, encoding: 'utf8' }));
  for (const part of ['heap', 'folder']) {
    const [from, to] = [early[part], late[part]].map((bytes) => (bytes / 2 ** 20).toFixed(2));
    console.log(`The ${part} grew from ${from} to ${to} MiB: ${(late[part] / early[part]).toFixed(2)}×.`);
    if (late[part] > 2 * early[part]) process.exitCode = 1;
  }
} finally {
  rmSync(dir, { recursive: true, force: true });
}
