// Reads the checkpoint of sample-values.mjs with neither its function nor its input, and then submits a job under its name.
import { isDeepStrictEqual } from 'node:util';
import { deleteCheckpoint, range, readCheckpoint, submit } from 'fanray';

const name = 'Zoë/samples';
const read = { items: 0, failed: [], wrong: 0, texts: false };
for await (const { arg, value, error } of readCheckpoint(name)) {
  read.items++;
  read.texts ||= typeof arg === 'string';
  if (error) read.failed.push(`${arg} ${error.cause.message}`);
  else if (arg !== undefined && !isDeepStrictEqual(Object.values(value), [arg])) read.wrong++;
}
const job = await submit((x) => x, range(301), { name, onCodeChange: 'reuse' });
const { replayed } = await job.wait();
await deleteCheckpoint(name);
console.log(JSON.stringify({ ...read, replayed }));
