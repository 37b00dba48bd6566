// A floor for a durable call: the call and its reply are each written to the disk, with no worker and no engine.
import { dirname, join } from 'node:path';
import { open } from 'lmdb';
import { measure, settings, square } from './workloads.mjs';

const path = join(dirname(process.argv[2]), 'calls.mdb');
const db = open({ path, encoding: 'json', overlappingSync: false, noMetaSync: true });

function call(x) {
  db.transactionSync(() => db.putSync(['call', x], x));
  db.transactionSync(() => db.putSync('reply', square(x)));
  return db.get('reply');
}

await measure(settings(), { warm: call, run: (items) => items.map(call) });
await db.close();
