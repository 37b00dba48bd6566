// A floor for a durable call, with no engine. The script writes the call to the disk and tells a second process. That has a
// third run it, as user code must not be able to take the writer down, and writes the reply.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { dirname, join } from 'node:path';
import { open } from 'lmdb';
import { measure, settings, square } from './workloads.mjs';

const [script, file, role = 'caller'] = process.argv.slice(1);
const path = join(dirname(file), 'calls.mdb');
const db = open({ path, encoding: 'json', overlappingSync: false, noMetaSync: true, ...settings().options });
const write = (key, value) => db.transactionSync(() => db.putSync(key, value));

function read(key) {
  db.resetReadTxn();
  return db.get(key);
}

async function ask(child, message) {
  child.send(message);
  return (await once(child, 'message'))[0];
}

if (role === 'runner') process.on('message', (x) => process.send(square(x)));
else if (role === 'executor') {
  const runner = fork(script, [file, 'runner']);
  process.on('disconnect', () => runner.disconnect());
  process.on('message', async (number) => {
    write('reply', await ask(runner, read(['call', number])));
    process.send(number);
  });
} else {
  const executor = fork(script, [file, 'executor']);
  let count = 0;
  const call = async (x) => {
    write(['call', ++count], x);
    await ask(executor, count);
    return read('reply');
  };
  const run = async (items) => {
    const results = [];
    for (const item of items) results.push(await call(item));
    return results;
  };
  await measure(settings(), { warm: call, run });
  executor.disconnect();
}
