// Counts in a row of a file of records, or opens and closes that file again and again, until the other has finished.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LmdbFile } from '../../src/backends/local/lmdb-file.js';

const { dir, opens } = JSON.parse(process.argv[2] as string);
const [counting, done] = [join(dir, 'counting'), join(dir, 'done')];

if (opens === undefined) {
  const file = new LmdbFile(dir, false);
  const key = { partition: 'count', sort: '' };
  const stored = (): number => Number(file.read(key)?.body ?? 0);
  let writes = 0;
  writeFileSync(counting, '');
  for (const end = Date.now() + 100_000; !existsSync(done) && Date.now() < end; writes++)
    file.transaction(() => file.write({ ...key, state: '', owner: '', body: String(stored() + 1) }, undefined));
  console.log(JSON.stringify({ writes, stored: file.transaction(stored) }));
} else {
  for (let opened = 0; opened < opens; opened += Number(existsSync(counting))) new LmdbFile(dir, false).close();
  writeFileSync(done, '');
}
