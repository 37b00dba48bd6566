// Runs a job, or reads a stored one and submits it again. The stored fixtures were made by this script, so what its
// function does must never change.
import { getJob, readCheckpoint, submit } from 'fanray';

const { isStoring } = JSON.parse(process.argv[2]);
const name = 'Zoë/job';

function weigh({ id }) {
  if (id === 2) throw Object.assign(new RangeError('two'), { stack: 'RangeError: two' });
  return BigInt(id);
}

const items = [1, 2, 3, 1].map((id) => ({ id }));
const show = (result) => String(result.cause ?? result);
const seen = { results: [], entries: [] };
if (!isStoring) {
  const job = await getJob(name);
  seen.state = (await job.status()).state;
  for await (const [{ id }, result] of job.results({ withArgs: true, safeExceptions: true }))
    seen.results.push(`${id} ${show(result)}`);
  for await (const { arg, value, error } of readCheckpoint(name))
    seen.entries.push(`${arg.id} ${show(error ?? value)}`);
}
const { replayed } = await (await submit(weigh, items, { name, events: false })).wait();
console.log(JSON.stringify({ ...seen, replayed }));
